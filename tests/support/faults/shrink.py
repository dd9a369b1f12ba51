"""Making a failing transcript short, by leaving out all that its failure does not need."""

from copy import deepcopy
from dataclasses import replace

from hitless.model.errors import HitlessError
from tests.support.faults.orders import services_in
from tests.support.faults.run import play


def shrink(transcript, kind):
    """The result still fails that check. Its `about` says how."""
    steps = transcript.steps
    for size in (8, 4, 2):
        for start in reversed(range(0, len(steps), size)):
            fewer = steps[:start] + steps[start + size :]
            if _failure(replace(transcript, steps=fewer), kind):
                steps = fewer
    transcript = replace(transcript, steps=steps)
    while (shorter := _one_pass(transcript, kind)) != transcript:
        transcript = shorter
    switches = {name: own for name, own in transcript.switches.items() if own}
    return replace(transcript, switches=switches, about=f"{kind}: {_failure(transcript, kind)}")


def _one_pass(transcript, kind):
    for place in reversed(list(_places(transcript))):
        shorter = _without(transcript, place)
        if _failure(shorter, kind):
            transcript = shorter
    return transcript


def _failure(transcript, kind):
    try:
        return play(transcript, until=kind).failures.get(kind)
    except HitlessError:
        return None  # The network is no longer a valid one.


def _places(transcript):
    """Of all that might be left out. Each is a field's name, and the keys that lead into it."""
    network = transcript.network
    yield from (("network", "links", index) for index in range(len(network["links"])))
    for name, spec in services_in(network).items():
        place = "network", "flows" if name in network["flows"] else "circuits", name
        if len(services_in(network)) < 10 or not name.startswith("many"):
            yield place
        yield from ((*place, key) for key in spec if key not in ("demand", "path", "ends"))
    for name, own in transcript.switches.items():
        yield from (("switches", name, key) for key in own)
    yield from (("options", key) for key in transcript.options)
    yield from (("conditions", key) for key in transcript.conditions)
    for index, step in enumerate(transcript.steps):
        yield "steps", index
        yield from (("steps", index, key) for key in step if key in _OPTIONAL)
        if len(step.get("paths", ())) in range(2, 10):
            yield from (("steps", index, "paths", name) for name in step["paths"])


_OPTIONAL = "times", "key", "lasts", "detours", "wait", "refusal", "loss", "worker_death"


def _without(transcript, place):
    shorter = deepcopy(transcript)
    field, *keys, last = place
    holder = getattr(shorter, field)
    for key in keys:
        holder = holder[key]
    del holder[last]
    return shorter
