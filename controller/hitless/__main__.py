"""Where `hitless` and `python -m hitless` start."""

import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["serve"]:
        # A reload that is asked for while the controller is starting waits until it is up.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    from hitless.cli import main as commands

    commands.main()


if __name__ == "__main__":
    main()
