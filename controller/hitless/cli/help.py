"""The layout of `--help`: commands and options in groups, by job."""

from collections.abc import Iterable, Mapping
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

_OTHERS = "Options"
_OPTION_GROUPS = {
    "Planning": "time-limit method overload detours rates max-moves",
    "Rounds": "confirm settle queue-delay",
    "Faults": "heal protect police hold-down revert timeout audit",
    "Switches": "meter-ids group-ids",
    "Listening": "openflow rest advertise token tokens",
    "TLS": "rest-cert rest-key openflow-cert openflow-key openflow-ca",
    "Adding flows": "flows seed demands scale spare paths same-ends",
    "Slow switches and links": "delay lag queue",
    "Output": "json csv html svg log-json",
}
# A command with --url is a client, and its --token is then a means of reaching the controller.
_CLIENT_GROUP = {"Reaching the controller": "url token ca-cert"}

_Rows = Iterable[tuple[str, str]]


def _write(formatter: Any, sections: Mapping[str, _Rows]) -> None:
    for title, rows in sections.items():
        if rows := list(rows):
            with formatter.section(title):
                formatter.write_dl(rows)


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = ["[OPTIONS]"]
        for argument in self._arguments():
            name = f"{argument.metavar}{'...' * (argument.nargs != 1)}"
            pieces.append(name if argument.required else f"[{name}]")
        return pieces

    def format_options(self, ctx: Any, formatter: Any) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, TyperOption)]
        is_client = any("--url" in option.opts for option in options)
        groups = _OPTION_GROUPS | (_CLIENT_GROUP if is_client else {})
        group_of = {f"--{name}": title for title, names in groups.items() for name in names.split()}
        sections: dict[str, list[tuple[str, str]]] = {
            "Arguments": [(str(each.metavar), each.help or "") for each in self._arguments()],
            **{title: [] for title in (_OTHERS, *groups)},
        }
        for option in options:
            if "--help" not in option.opts and (row := option.get_help_record(ctx)):
                sections[group_of.get(option.opts[0], _OTHERS)].append(row)
        _write(formatter, sections)
        if example := next((option for option in options if option.envvar), None):
            formatter.write_paragraph()
            formatter.write_text(
                f"Options can be set in the environment: {example.opts[0]} is {example.envvar}."
            )

    def _arguments(self) -> list[TyperArgument]:
        return [each for each in self.params if isinstance(each, TyperArgument)]


class Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        sections: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            assert isinstance(command, Command | Commands)
            row = name.ljust(width), command.get_short_help_str(limit=200)
            sections.setdefault(str(command.rich_help_panel), []).append(row)
        _write(formatter, sections)
