"""Numbers that name requests and probes, and say which of two came first."""

from itertools import count

# Unique in the process, so that no answer can be taken for another request's after a reload.
_tokens = count(1)


def token() -> int:
    return next(_tokens)
