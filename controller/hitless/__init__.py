"""Hitless moves live flows to new paths without losing a packet, in the fewest rounds possible.

The names below are the Python interface. Submodules are internal and may change.
"""

from hitless.library import load_scenario, plan, verify
from hitless.model.errors import HitlessError, ScenarioError, UnsafeSchedule
from hitless.model.scenario import Scenario
from hitless.model.schedule import Plan, Update

__version__ = "0.1.0"
__all__ = [
    "HitlessError",
    "Plan",
    "Scenario",
    "ScenarioError",
    "UnsafeSchedule",
    "Update",
    "load_scenario",
    "plan",
    "verify",
]
