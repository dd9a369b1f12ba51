"""Times of day, as programs send them and as people type them."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from hitless.model.errors import ScenarioError, quote

_EXAMPLES = "Write it as 02:00, 'tomorrow 2am', 'Sat 02:00', '2027-01-31 02:00 UTC' or +90m"
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_AMOUNT = (
    r"(\d{1,7}(?:\.\d+)?)\s*(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?)"
)
_RELATIVE = re.compile(rf"(?:now\s*\+|\+|in\s|for\s)?\s*((?:{_AMOUNT}\s*)+)")
_CLOCK = re.compile(
    r"(?:^|[\st])(?:at\s+)?(?P<hour>\d{1,2})(?=:|\s*[ap]m)(?::(?P<minute>\d\d))?"
    r"(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt|[+-]\d\d:?\d\d|\w+/\S+)?(?=\s|$)",
    re.IGNORECASE,
)
_DATES = "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"
_WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)\w* ")
_LATELY = timedelta(days=30)


def parse_timestamp(value: object) -> float:
    """RFC 3339, as seconds since the epoch."""
    cure = "Write it as 2027-01-31T02:00:00+01:00, or with Z for UTC"
    try:
        moment = datetime.fromisoformat(str(value).strip().upper())
    except ValueError:
        raise ScenarioError(f"{quote(value)} is not a time. {cure}") from None
    if moment.tzinfo is None or not isinstance(value, str):
        raise ScenarioError(f"{quote(value)} has no time zone. {cure}")
    if not 1970 < moment.year < 3000:
        raise ScenarioError(f"{quote(value)} is not in a usable year. {cure}")
    return moment.timestamp()


def timestamp_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def utc_text(seconds: float) -> str:
    """For people. The seconds are left out if there are none."""
    moment = datetime.fromtimestamp(round(seconds), UTC)
    return f"{moment:%Y-%m-%d %H:%M:%S}".removesuffix(":00") + " UTC"


def local_text(moment: datetime) -> str:
    """With the day of the week and the zone, so that a slip shows."""
    return moment.astimezone().strftime("%a %Y-%m-%d %H:%M:%S %Z (UTC%z)")


def parse_typed_time(
    text: str, now: datetime, after: datetime | None = None, base: datetime | None = None
) -> datetime:
    """In local time, unless it names a zone.

    A time with no day is the next one `after` a moment. A length of time counts from the `base`,
    or else from that moment.
    """
    words, after = " ".join(text.replace(",", " ").split()), after or now
    words = re.sub("midnight", "0:00", re.sub("noon", "12:00", words, flags=re.I), flags=re.I)
    if words.lower() == "now":
        return now
    if relative := _RELATIVE.fullmatch(words.lower()):
        seconds = sum(float(n) * _UNITS[unit[0]] for n, unit in re.findall(_AMOUNT, relative[1]))
        base = now if words.lower().startswith(("now", "in")) else base or after
        return base + timedelta(seconds=min(seconds, 1e10))
    words = _with_local_zone_as_offset(words)
    if not (clock := _CLOCK.search(words)):
        raise ScenarioError(f"{quote(text)} has no time of day. {_EXAMPLES}")
    zone, day = _zone(clock["zone"], text), (words[: clock.start()] + words[clock.end() :]).strip()
    days = _days(day.lower(), now.astimezone(zone).date(), after.astimezone(zone).date(), text)
    for naive in (datetime.combine(each, _time_of_day(clock, text)) for each in days):
        early, late = (_in_zone(naive.replace(fold=fold), zone) for fold in (0, 1))
        if max(early, late) > after:
            break
    if early != late:
        fate = "comes twice" if early < late else "is skipped"
        example = f"{naive:%Y-%m-%d %H:%M} {late.astimezone(zone):%z}"
        raise ScenarioError(
            f"{naive:%Y-%m-%d %H:%M} {fate}, as the clocks change that night. "
            f"Give another time, or add the offset, as in '{example}'"
        )
    if (weekday := _WEEKDAY.match(day.lower())) and naive.weekday() != _weekday(weekday[1]):
        raise ScenarioError(f"{quote(text)} is on a {naive:%A}. Correct the day or the date")
    return early


def parse_past_time(text: str, now: datetime) -> datetime:
    """As `parse_typed_time`, looking back. A day alone means its start, and a length means ago."""
    words = " ".join(text.lower().split())
    if relative := _RELATIVE.fullmatch(words.removeprefix("-").removesuffix(" ago")):
        return now - min(parse_typed_time(relative[1], now) - now, timedelta(days=10_000))
    if re.fullmatch(r"\d{4}-\d\d", words):
        text += "-01"
    if not (words == "now" or re.search(r":|\d\s*[ap]m|noon|midnight", words)):
        text += " 00:00"
    for days in (1, 7, 366):
        if (moment := parse_typed_time(text, now, now - timedelta(days))) <= now:
            return moment
    return parse_typed_time(text, now)


def _with_local_zone_as_offset(words: str) -> str:
    """Names such as CET are not unique, so only the local zone's are understood."""
    for month in (1, 7):
        local = datetime(datetime.now().year, month, 1).astimezone()
        if (name := local.tzname() or "").isalpha():
            by_itself = rf"(?<![\w/]){name}(?![\w/])(?: \(UTC[+-]\d+\))?"
            words = re.sub(by_itself, f"{local:%z}", words, flags=re.I)
    return words


def _weekday(word: str) -> int:
    return [name[:3] for name in _WEEKDAYS].index(word)


def _in_zone(naive: datetime, zone: tzinfo | None) -> datetime:
    return datetime.fromtimestamp(naive.replace(tzinfo=zone).timestamp(), UTC)


def _zone(name: str | None, text: str) -> tzinfo | None:
    if name is None or name.lower() in ("z", "utc", "gmt"):
        return UTC if name else None
    try:
        if name[0] in "+-":
            offset = timedelta(hours=int(name[1:3]), minutes=int(name[-2:]))
            return timezone(-offset if name[0] == "-" else offset)
        return ZoneInfo(name)
    except (ValueError, LookupError, OSError):
        cure = "Write UTC, an offset such as +01:00, or a name such as Europe/Berlin"
        raise ScenarioError(f"{quote(text)} has an unknown time zone. {cure}") from None


def _time_of_day(clock: re.Match[str], text: str) -> time:
    hour, minute, second = (
        int(clock["hour"]),
        int(clock["minute"] or 0),
        float(clock["second"] or 0),
    )
    if hour > (12 if clock["half"] else 23) or minute > 59 or second >= 60:
        raise ScenarioError(f"{quote(text)} is not a time of day. {_EXAMPLES}")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    return time(hour, minute, int(second), int(second % 1 * 10**6))


def _days(word: str, today: date, earliest: date, text: str) -> list[date]:
    """The days that the word may mean, soonest first."""
    coming = [earliest + timedelta(days) for days in range(8)]
    if word in ("", "tonight"):
        return coming[:2]
    if word in ("today", "tomorrow", "yesterday"):
        return [today + timedelta(("yesterday", "today", "tomorrow").index(word) - 1)]
    if len(word) >= 3 and (days := [d for d in coming if _WEEKDAYS[d.weekday()].startswith(word)]):
        return days
    dated, year = _WEEKDAY.sub("", word), min(today, earliest).year
    for years in ([""], [f" {year}", f" {year + 1}"]):
        for form in _DATES:
            try:
                found = [datetime.strptime(dated + own, form).date() for own in years]
            except ValueError:
                continue
            if today - _LATELY <= found[0] < today:
                return found[:1]  # It is a slip, and does not mean next year.
            if 1970 < found[0].year < 3000:
                return found
    is_numeric = re.fullmatch(r"(0?\d|1[0-2])[./-](0?\d|1[0-2])([./-]\d*)?", word)
    what = (
        "may have its day or its month first"
        if is_numeric
        else "has a day or zone that is not understood"
    )
    raise ScenarioError(f"{quote(text)} {what}. {_EXAMPLES}")
