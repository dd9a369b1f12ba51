"""Each proof of a deadlock on its own, as a test of a contention."""

from itertools import chain

from hitless.planning.budget import Budget
from hitless.planning.exact.contention import Contention
from hitless.planning.exact.local_deadlocks import (
    find_local_deadlock,
    has_frozen_block,
    largest_blocks_deadlock,
    too_large,
)
from hitless.planning.exact.moment_model import find_moment
from hitless.planning.paper.blocks import split

ENDLESS = Budget(600, lambda: 0.0)


def contention_of(problem):
    blocks, tangles = zip(*map(split, problem.moves), strict=True)
    return Contention.of(problem, chain(*blocks), chain(*tangles))


def on_few_links(contention):
    return find_local_deadlock(contention, ENDLESS)


def no_moment(contention):
    blocks = (i for i, s in enumerate(contention.segments) if s.enters and not s.tangled)
    return any(find_moment(contention, i, ENDLESS, 1) == (None, True) for i in blocks)


PROOFS = has_frozen_block, too_large, largest_blocks_deadlock, on_few_links, no_moment
