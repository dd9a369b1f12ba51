"""Who must stay apart from whom, among the flows in force and those that jobs are changing."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from hitless.model.flow import Flow
from hitless.model.network import Path


class PartnerIndex:
    def __init__(self) -> None:
        self._naming: dict[str, Counter[str]] = defaultdict(Counter)
        """For each name, the flows and circuits that have it in their `apart_from`."""

    def __bool__(self) -> bool:
        return bool(self._naming)

    def count(self, flow: Flow, sign: int) -> None:
        for name in flow.terms.apart_from:
            self._naming[name][flow.service] += sign
            self._naming[name] = +self._naming[name]
            if not self._naming[name]:
                del self._naming[name]

    def of(self, flow: Flow, *places: Mapping[str, Flow]) -> dict[str, list[Path]]:
        """Its partners, each with its path in every one of these that has it."""
        names = {*flow.terms.apart_from, *self._naming.get(flow.service, ())}
        found = {name: [own[name].path for own in places if name in own] for name in sorted(names)}
        return {name: paths for name, paths in found.items() if paths}
