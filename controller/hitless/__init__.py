"""Hitless moves live flows to new paths without losing a packet, in the fewest rounds possible.

The names below are the Python interface. Submodules are internal and may change.
"""

from typing import TYPE_CHECKING

from hitless.model.errors import HitlessError, ScenarioError, UnsafeSchedule
from hitless.model.scenario import Scenario
from hitless.model.schedule import Plan, Update

if TYPE_CHECKING:
    from hitless.library import generate, import_topology, load_scenario, plan, verify

__version__ = "0.4.0"
__all__ = [
    "HitlessError",
    "Plan",
    "Scenario",
    "ScenarioError",
    "UnsafeSchedule",
    "Update",
    "generate",
    "import_topology",
    "load_scenario",
    "plan",
    "verify",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """The functions are loaded on first use, as a command that only asks REST needs none."""
        if name not in __all__:
            raise AttributeError(f"module 'hitless' has no attribute {name!r}")
        from hitless import library

        globals()[name] = getattr(library, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
