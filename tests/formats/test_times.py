"""Times as people type them."""

import time
from datetime import UTC, datetime

import pytest

from hitless.formats.times import parse_typed_time
from hitless.model.errors import ScenarioError

NOW = datetime(2027, 3, 24, 12, 0, tzinfo=UTC)  # A Wednesday. The clocks change on Sunday.


@pytest.fixture(autouse=True)
def in_berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("02:00", "03-25 01:00"),
        ("2am", "03-25 01:00"),
        ("14:30", "03-24 13:30"),
        ("Tomorrow at 2:00 PM", "03-25 13:00"),
        ("midnight", "03-24 23:00"),
        ("sat 02:00", "03-27 01:00"),
        ("Monday 02:00", "03-29 00:00"),
        ("2027-04-01 02:00", "04-01 00:00"),
        ("2027-04-01T02:00:00Z", "04-01 02:00"),
        ("1 April 02:00 UTC", "04-01 02:00"),
        ("2027-10-31 02:30 +01:00", "10-31 01:30"),
        ("02:00 cet", "03-25 01:00"),
        ("02:00 Etc/UTC", "03-25 02:00"),
        ("2027-10-31 02:30 CEST", "10-31 00:30"),
        ("Thu 2027-04-01 02:00:00 CEST (UTC+0200)", "04-01 00:00"),
        ("1.4.2027 02:00", "04-01 00:00"),
        ("+1h30m", "03-24 13:30"),
        ("in 2 hours", "03-24 14:00"),
    ],
)
def test_what_is_understood(text, utc):
    assert f"{parse_typed_time(text, NOW):%m-%d %H:%M}" == utc


def test_a_date_that_has_only_just_passed_does_not_mean_next_year():
    assert parse_typed_time("23 Mar 02:00", NOW) < NOW < parse_typed_time("23 Jan 02:00", NOW)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Sunday 02:30", "is skipped"),
        ("2027-10-31 02:30", "comes twice"),
        ("03/04 02:00", "day or its month first"),
        ("Mon 1 April 02:00", "is on a Thursday"),
        ("25:00", "not a time of day"),
        ("tomorrow", "no time of day"),
        ("02:00 Mars/Olympus", "unknown time zone"),
    ],
)
def test_what_is_refused(text, cause):
    with pytest.raises(ScenarioError, match=cause):
        parse_typed_time(text, NOW)
