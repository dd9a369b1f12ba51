"""The networks that come with topohub, by name."""

import warnings
from pathlib import Path
from typing import Any

from hitless.formats.importers import node_link
from hitless.formats.schema import unknown
from hitless.formats.topology import Topology
from hitless.model.errors import ScenarioError, quote


def read(name: str) -> Topology | None:
    data = load(name)
    return None if data is None else node_link.read(data)


def load(name: str) -> Any:
    """Its node-link data, or None for a name that is nothing like one of topohub's."""
    import topohub

    data = Path(topohub.__file__).parent / "data"
    known = sorted(p.relative_to(data).with_suffix("").as_posix() for p in data.rglob("*.json"))
    if name not in known:
        if namesakes := [k for k in known if k.lower().endswith(f"/{name.lower()}")]:
            choices = " or ".join(map(quote, namesakes[:3]))
            raise ScenarioError(f"there is no such file. Did you mean {choices}?")
        group = name.partition("/")[0] + "/"
        if not (alike := [k for k in known if "/" in name and k.startswith(group)]):
            return None
        raise ScenarioError(unknown("file or topohub name", name, alike))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        return topohub.get(name)
