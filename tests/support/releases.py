"""Earlier releases, taken from the repository's history, to upgrade from."""

import subprocess
from pathlib import Path

FIRST, SECOND, THIRD = "e861981", "789e0e6", "49c5c6e"
"""They write state formats 1, 2 and 5."""

_ROOT = Path(__file__).parents[2]


def is_at_hand(commit):
    command = ["git", "cat-file", "-e", commit]
    return subprocess.run(command, cwd=_ROOT, capture_output=True).returncode == 0


def unpack(commit, folder):
    """Returns the folder to put on PYTHONPATH."""
    archive = subprocess.check_output(["git", "archive", commit, "controller"], cwd=_ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder / "controller"
