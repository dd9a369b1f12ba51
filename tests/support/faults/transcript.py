"""A run as data: a network, the controller's options, and a list of steps."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path


@dataclass
class Transcript:
    network: dict
    """As in a scenario file."""
    options: dict = field(default_factory=dict)
    """The controller's `Settings`."""
    conditions: dict = field(default_factory=dict)
    """The `Conditions` of the world."""
    switches: dict = field(default_factory=dict)
    """The `lag` and the `Quirks` of each switch that has any."""
    steps: list = field(default_factory=list)
    """Each names a function of `steps` under `do`. Its other keys are the arguments."""
    timing: int = 0
    """The seed of every delay and every piece of bad luck."""
    about: str = ""

    @classmethod
    def read(cls, file):
        return cls(**json.loads(Path(file).read_text()))

    def write(self, file):
        data = asdict(self)
        Path(file).write_text(_text({"about": data.pop("about"), **data}) + "\n")


def _text(value, indent="", key=""):
    """JSON with a line for each step, link and flow."""
    inner = indent + "  "
    if value and key in ("steps", "links"):
        lines = ",\n".join(inner + json.dumps(item) for item in value)
        return f"[\n{lines}\n{indent}]"
    if value and key in ("", "network", "flows", "circuits", "switches"):
        lines = ",\n".join(f'{inner}"{k}": {_text(v, inner, k)}' for k, v in value.items())
        return f"{{\n{lines}\n{indent}}}"
    return json.dumps(value)
