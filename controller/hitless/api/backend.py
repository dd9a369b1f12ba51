"""What the REST routes need of the controller that they run in."""

from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar

from hitless.model.network import Host
from hitless.model.scenario import Scenario
from hitless.planning.paths.drains import Proposal
from hitless.rollout.engine import Engine
from hitless.rollout.events import Event, Order
from hitless.rollout.intent.jobs import Job, Request
from hitless.rollout.observed.tables.requests import Trial
from hitless.rollout.records import Journal
from hitless.rollout.rules.entries import Body, Key
from hitless.rollout.work import Task
from hitless.store.lease import Standing

_Result = TypeVar("_Result")


class Backend(Protocol):
    scenario: Scenario
    journal: Journal

    @property
    def engine(self) -> Engine:
        """Raises NotLeading if there is none."""

    @property
    def has_engine(self) -> bool: ...

    @property
    def leads(self) -> bool: ...

    @property
    def standing(self) -> Standing: ...

    @property
    def why_not_leading(self) -> str: ...

    def now(self) -> float:
        """By the engine's clock."""

    def give_way(self) -> None:
        """Call this in a long loop, so that the switches need not wait for its end."""

    def in_thread(self, work: Callable[[], _Result]) -> _Result:
        """Do work that reads no changing state, while the controller goes on."""

    def ask(self, order: Order) -> object:
        """Give the engine an order, and wait until that is saved. Raises its refusal."""

    def tell(self, event: Event) -> None: ...

    def sleep(self, seconds: float) -> None: ...

    def wait(self, job: Job, until: Callable[[Job], bool], seconds: float) -> Job:
        """The job's record once the condition holds, or as it is when the time or term is up."""

    def try_out(self, switch: str, entries: Mapping[Key, Body]) -> Trial | None:
        """Try these entries on the switch, and measure its links. None if it does not answer."""

    def plan(self, task: Task) -> Proposal: ...

    def preview(self, request: Request) -> Proposal:
        """Plan and verify, and change nothing."""

    def host_fault(self, host: Host) -> str | None: ...

    def connection_fault(self, dpid: int) -> str | None: ...
