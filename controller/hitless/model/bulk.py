"""Building many small objects at once."""

import gc


class bulk:
    """A context that pauses the cycle collector, which would rescan them all again and again."""

    def __enter__(self) -> None:
        self._collecting = gc.isenabled()
        gc.disable()

    def __exit__(self, *_: object) -> None:
        if self._collecting:
            gc.enable()
