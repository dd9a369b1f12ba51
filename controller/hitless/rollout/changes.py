"""How one part of the engine learns what another has changed.

Whoever owns some state has a `Topic`, and announces its changes there. A part that depends on that
state subscribes. It is looked at as soon as it has news, and otherwise only at its deadlines.
"""

from collections.abc import Hashable, Iterable
from typing import Any, Generic, TypeVar

_Subject = TypeVar("_Subject", bound=Hashable)


class Topic(Generic[_Subject]):
    def __init__(self) -> None:
        self.subscribers: list[News | Inbox[_Subject]] = []

    def announce(self, subjects: Iterable[_Subject] = ()) -> None:
        """The subjects are the flows, switches, links or jobs that have changed."""
        changed = dict.fromkeys(subjects)
        for subscriber in self.subscribers:
            subscriber.add(changed)


class News:
    """Whether anything has been announced. At first it is true, as nothing has been seen yet."""

    def __init__(self, *topics: Topic[Any]) -> None:
        self._has_news = True
        for topic in topics:
            topic.subscribers.append(self)

    def __bool__(self) -> bool:
        return self._has_news

    def add(self, _: object) -> None:
        self._has_news = True

    def take(self) -> bool:
        had_news, self._has_news = self._has_news, False
        return had_news


class Inbox(Generic[_Subject]):
    """What has been announced. Its owner must keep emptying it."""

    def __init__(self, *topics: Topic[_Subject]) -> None:
        self._subjects: dict[_Subject, None] = {}
        for topic in topics:
            topic.subscribers.append(self)

    def __bool__(self) -> bool:
        return bool(self._subjects)

    def add(self, subjects: dict[_Subject, None]) -> None:
        self._subjects.update(subjects)

    def take(self) -> dict[_Subject, None]:
        """Oldest first."""
        subjects, self._subjects = self._subjects, {}
        return subjects
