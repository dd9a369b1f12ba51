"""`hitless circuit` and `hitless flow`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Signature, signature
from typing import Annotated, Any, Literal
from urllib.parse import quote as url_quote

import typer

from hitless.cli import options as o
from hitless.cli import remote
from hitless.cli.client import Client
from hitless.cli.option_groups import Remote
from hitless.cli.output import note, print_json, printable
from hitless.cli.remote import names, spelling
from hitless.cli.service_tables import ends_text, print_services
from hitless.model.errors import Refused, ScenarioError, quote
from hitless.model.terms import REPORTED

_END = re.compile(r"(?P<place>.+?)(?::(?P<port>\d+))?(?:[./](?P<vlan>\d+(?:-\d+)?|untagged))?")
_CLEARED = "none"
_RATES = "demand", "measured", "delivered"
_State = Literal["installed", "moving", "pending", "down"]


def _own(flag: str, text: str, metavar: str | None = None) -> Any:
    """These describe one flow, so none is taken from the environment."""
    return typer.Option(flag, help=text, metavar=metavar, show_default=False)


_Name = Annotated[str, typer.Argument(help="Its name.", metavar="NAME")]
_Ends = Annotated[
    list[str] | None,
    _own(
        "--end", "SWITCH:PORT or a host, then perhaps /100, /10-20 or /untagged. Give two.", "END"
    ),
]
_From = Annotated[str | None, _own("--from", "The sending host.", "HOST")]
_To = Annotated[str | None, _own("--to", "The receiving host.", "HOST")]
_Match = Annotated[
    list[str] | None, _own("--match", "Such as tcp_dst=80. Repeatable.", "FIELD=VALUE")
]
_Demand = Annotated[str | None, _own("--demand", "Mbit/s, or such as '500 kbps'.", "RATE")]
_Path = Annotated[str | None, _own("--path", "Its switches, between commas.", "A,B,C")]
_Description = Annotated[str | None, _own("--description", "Any text.", "TEXT")]
_Via = Annotated[str | None, _own("--via", "Switches to pass, in order; or none.", "A,B")]
_Avoid = Annotated[
    str | None, _own("--avoid", "Switches or named links to keep off; or none.", "A,B")
]
_Apart = Annotated[
    str | None, _own("--apart-from", "Flows or circuits to share nothing with; or none.", "A,B")
]
_Prefer = Annotated[str | None, _own("--prefer", "delay, for the quickest path; or none.", "WHAT")]
_Protect = Annotated[bool | None, _own("--protect/--no-protect", "Give it bypasses.")]
_Police = Annotated[bool | None, _own("--police/--no-police", "Hold it to its demand.")]
_Set = Annotated[
    list[str] | None,
    _own(
        "--set", "Any other key, such as priority=5; mtu=none clears one. Repeatable.", "KEY=VALUE"
    ),
]


def _end(text: str) -> dict[str, Any]:
    if not (parts := _END.fullmatch(text.strip())):
        raise ScenarioError(f"{quote(text)} is not an end. Write it as s:1, s:1/100 or h1")
    end = (
        {"switch": parts["place"], "port": parts["port"]}
        if parts["port"]
        else {"host": parts["place"]}
    )
    return end | ({"vlan": parts["vlan"]} if parts["vlan"] else {})


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    for text in texts or ():
        if "=" not in text:
            raise ScenarioError(f"{quote(text)} has no value. Write it as KEY=VALUE", source=flag)
    return {key.strip(): value for key, _, value in (text.partition("=") for text in texts or ())}


def _value_text(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return ", ".join(f"{field}={item}" for field, item in value.items())
    if isinstance(value, list):
        return ", ".join(" – ".join(own) if isinstance(own, list) else str(own) for own in value)
    return f"{value} Mbit/s" if key in _RATES else str(value)


@dataclass
class _Services:
    """The commands for one kind: "flow" or "circuit"."""

    kind: str
    client: Client

    def path(self, name: str) -> str:
        return f"/v1/{self.kind}s/{url_quote(name, safe='')}"

    def list(self, wanted: Callable[[Any], bool], as_json: bool) -> None:
        found = list(filter(wanted, self.client.get(f"/v1/{self.kind}s")))
        if as_json:
            print_json(found)
        elif found:
            print_services(self.kind.title(), found, spelling(self.client))
        else:
            print(f"No {self.kind} is found.")

    def show(self, item: Any, as_json: bool) -> None:
        if as_json:
            print_json(item)
            return
        spell = spelling(self.client)
        shown = item | {key: spell(item[key]) for key in ("path", "home") if item[key]}
        shown |= {"ends": ends_text(item)} if "ends" in item else {}
        for key, value in shown.items():
            if value not in (None, "", []):
                print(f"{key + ':':12} {printable(_value_text(key, value))}")

    def put(
        self, name: str, body: dict[str, Any], is_new: bool, dry_run: bool, as_json: bool
    ) -> None:
        if key := min(body.keys() & {*REPORTED, "tags"}, default=None):
            raise ScenarioError(f"{quote(key)} is only reported, and cannot be set", source="--set")
        if is_new and self.client.send("GET", self.path(name))[0] == 200:
            raise Refused(f"{quote(name)} exists. Change it with `hitless {self.kind} set`")
        old = {} if is_new else self.client.get(self.path(name))
        if "path" in body:
            old.pop("home", None)  # So the path becomes its home, even if it is the present one.
        elif body.keys() & {
            "ends",
            "from",
            "to",
            "via",
            "avoid",
            "max_delay",
            "apart_from",
            "prefer",
        }:
            old.pop("path", None)  # It stays on its path if it can, and otherwise gets another.
        body = {
            key: value
            for key, value in (old | body).items()
            if value != _CLEARED or key == "description"
        }
        self.change("PUT", name, body, dry_run, as_json)

    def change(self, method: str, name: str, body: Any, dry_run: bool, as_json: bool) -> None:
        answer = self.client.call(method, self.path(name) + "?dry_run=true" * dry_run, body)
        if dry_run:
            remote.show_preview(answer, as_json, False, self.client)
            return
        if answer and "rounds" in answer:  # A switch holds it up, so this is its record.
            if remote.follow(self.client, answer, as_json)["state"] != "done":
                raise typer.Exit(1)
        elif answer:
            self.show(answer, as_json)
            if answer["state"] == "down":
                note(f"Warning: {name} is down, as {printable(answer['reason'])}.")
        elif not as_json:
            print(f"{self.kind} {name} deleted")


def _body(
    ends: list[str] | None, lists: dict[str, str | None], others: dict[str, Any]
) -> dict[str, Any]:
    body = {key: value for key, value in others.items() if value not in (None, {})}
    for key, text in lists.items():
        if text is not None:
            body[key] = (
                text if text == _CLEARED else o.read(f"--{key}".replace("_", "-"), names, text)
            )
    if ends and len(ends) != 2:
        raise ScenarioError("a circuit has two ends. Give both, in order", source="--end")
    return body | ({"ends": [o.read("--end", _end, text) for text in ends]} if ends else {})


def commands(kind: str) -> dict[str, Any]:
    def list_(
        client: Remote,
        text: Annotated[
            str,
            typer.Argument(
                help="Only those whose name, ends or description has it.", metavar="TEXT"
            ),
        ] = "",
        state: Annotated[_State | None, _own("--state", "Only those in this state.")] = None,
        switch: Annotated[str | None, _own("--switch", "Only those that pass it.", "NAME")] = None,
        away: Annotated[bool, _own("--away", "Only those that are not at home.")] = False,
        as_json: o.Json = False,
    ) -> None:
        """List them, with their ends."""

        def is_wanted(item: Any) -> bool:
            words = " ".join((item["name"], ends_text(item), item.get("description", "")))
            is_there = switch in (None, *item["path"]) and not (
                away and item["path"] == item["home"]
            )
            return (
                text.casefold() in words.casefold() and state in (None, item["state"]) and is_there
            )

        services = _Services(kind, client)
        if switch is not None:
            known = [own["name"] for own in services.client.get("/v1/switches")]
            if switch not in known:
                from hitless.formats.schema import unknown

                raise ScenarioError(unknown("switch", switch, known), source="--switch")
        services.list(is_wanted, as_json)

    def show(client: Remote, name: _Name, as_json: o.Json = False) -> None:
        """Show all about one."""
        services = _Services(kind, client)
        services.show(services.client.get(services.path(name)), as_json)

    def delete(
        client: Remote,
        name: _Name,
        dry_run: o.DryRun = False,
        as_json: o.Json = False,
    ) -> None:
        """Delete one. Its history stays."""
        services = _Services(kind, client)
        if kind == "flow" and "ends" in services.client.get(services.path(name)):
            raise ScenarioError(f"{quote(name)} is a circuit. Use `hitless circuit delete`")
        services.change("DELETE", name, None, dry_run, as_json)

    add, set_ = _putting(kind, is_new=True), _putting(kind, is_new=False)
    return {"list": list_, "show": show, "add": add, "set": set_, "delete": delete}


def _putting(kind: str, is_new: bool) -> Any:
    def put(
        client: Remote,
        name: _Name,
        ends: _Ends = None,
        source: _From = None,
        target: _To = None,
        match: _Match = None,
        demand: _Demand = None,
        path: _Path = None,
        description: _Description = None,
        via: _Via = None,
        avoid: _Avoid = None,
        apart_from: _Apart = None,
        prefer: _Prefer = None,
        protect: _Protect = None,
        police: _Police = None,
        others: _Set = None,
        dry_run: o.DryRun = False,
        as_json: o.Json = False,
    ) -> None:
        given = {"from": source, "to": target, "match": _pairs("--match", match), "demand": demand}
        terms = {"description": description, "protect": protect, "police": police, "prefer": prefer}
        lists = {"path": path, "via": via, "avoid": avoid, "apart_from": apart_from}
        body = _body(ends, lists, {**given, **terms, **_pairs("--set", others)})
        _Services(kind, client).put(name, body, is_new, dry_run, as_json)

    # Each kind is offered only its own way of saying whose traffic it carries.
    foreign = ("ends",) if kind == "flow" else ("source", "target", "match")
    own = [p for p in signature(put).parameters.values() if p.name not in foreign]
    put.__signature__ = Signature(own)  # type: ignore[attr-defined]
    put.__doc__ = "Add one, if it fits." if is_new else "Change one. What is not given stays."
    return put
