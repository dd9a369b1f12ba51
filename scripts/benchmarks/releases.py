"""Earlier releases, taken from the repository's history, to compare with or to upgrade from."""

import subprocess
import sys
from pathlib import Path

import hitless

FIRST, SECOND, THIRD = "e861981", "789e0e6", "49c5c6e"
"""They write state formats 1, 2 and 5."""

_ROOT = Path(__file__).parents[2]


def is_at_hand(commit: str) -> bool:
    command = ["git", "cat-file", "-e", commit]
    return subprocess.run(command, cwd=_ROOT, capture_output=True).returncode == 0


def unpack(commit: str, folder: Path, compiled: bool = True) -> Path:
    """Returns the folder to put on PYTHONPATH. If `compiled`, both it and ours start as quickly."""
    archive = subprocess.check_output(["git", "archive", commit, "controller"], cwd=_ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    if compiled:
        both = folder, Path(hitless.__file__).parent
        subprocess.run([sys.executable, "-m", "compileall", "-q", *both], check=True)
    return folder / "controller"
