"""The commands and the systemd unit of docs/operating.md, as they are written there."""

import configparser
import os
import re
import shlex
import sys
from pathlib import Path

from tests.support.rig import ROOT


def section(heading, page="operating"):
    text = (ROOT / f"docs/{page}.md").read_text()
    return text.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def blocks(heading, language, page="operating"):
    """The code blocks of one section."""
    return re.findall(rf"```{language}\n(.*?)```", section(heading, page), re.DOTALL)


def unit():
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(blocks("A systemd unit", "ini")[0])
    return parser


def service(folder, environment_file):
    """The command and the environment that systemd would give it, with its folders in `folder`."""

    def here(text):
        text = text.replace("/opt/hitless/bin", str(Path(sys.executable).parent))
        return re.sub("/etc/hitless|/var/lib/hitless", str(folder), text)

    settings = unit()["Service"]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("HITLESS_")}
    # As in systemd, the file overrides the unit's own variables.
    for assignment in (*settings.get("Environment", "").split(), *environment_file.split()):
        name, _, value = here(assignment).partition("=")
        environment[name] = value
    return shlex.split(here(settings["ExecStart"])), environment
