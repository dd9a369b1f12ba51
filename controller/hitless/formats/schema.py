"""The shape of a scenario, as pydantic models, and their errors in plain words."""

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from itertools import pairwise
from types import TracebackType
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from hitless.formats import values
from hitless.model.errors import Place, ScenarioError, listing, quote
from hitless.model.network import TRANSPORT_VLANS

_Model = TypeVar("_Model", bound=BaseModel)


class within:
    """A context that puts these steps in front of the place of any ScenarioError inside."""

    def __init__(self, *steps: str | int) -> None:
        self.steps = steps

    def __enter__(self) -> None:
        return None

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> Literal[False]:
        if isinstance(error, ScenarioError):
            raise ScenarioError(error.problem, self.steps + error.place) from None
        return False


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the likeliest cure."""
    options = list(known)
    alike = [option for option in options if option.lower() == str(name).lower()]
    if close := alike or get_close_matches(str(name)[: values.MAX_NAME], options[:2000], 1):
        return f"unknown {what} {quote(name)}. Did you mean {quote(close[0])}?"
    cure = f"Use one of {listing(options)}" if options else "None is defined, so add it first"
    return f"unknown {what} {quote(name)}. {cure}"


def parsed(parse: Callable[[Any], Any], accepts: Any = float | str) -> PlainValidator:
    """Annotate a field with the parser for its value and the JSON types that it accepts."""
    return PlainValidator(parse, json_schema_input_type=accepts)


def _two(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ScenarioError(f"{quote(value)} is not a pair. Write two values, as in [a, b]")
    return value


def _each_way(value: Any) -> Any:
    return _two(value) if isinstance(value, list | tuple) else [value, value]


def _named(value: Any) -> Any:
    """Make a mapping's keys names, so that `1` and `"1"` cannot silently become one."""
    if isinstance(value, list) and value:
        raise ScenarioError("this is a list. Drop the dashes, and start each entry with 'name:'")
    if not isinstance(value, Mapping):
        return value
    return _by_name(value.items())


def _named_or_listed(value: Any) -> Any:
    if isinstance(value, list) and not any(isinstance(item, Mapping) for item in value):
        return _by_name((name, None) for name in value)
    return _named(value)


def _by_name(entries: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    found = {}
    for key, item in entries:
        name = values.parse_name(key)
        if name in found:
            raise ScenarioError(f"the name {quote(name)} is repeated. Rename one", (name,))
        found[name] = item
    return found


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _names(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(values.parse_name, _listed(value))))


def _preference(value: Any) -> str:
    if str(value).strip().lower() != "delay":
        raise ScenarioError(f"{quote(value)} is not allowed here. Write delay, or leave it out")
    return "delay"


def _any_of(value: Any) -> tuple[str, ...]:
    if not (names := _names(value)):
        raise ScenarioError("the list is empty. Name at least one switch")
    return names


def _name_or_ends(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, list | tuple):
        return tuple(map(values.parse_name, _two(value)))
    return values.parse_name(value)


def _host_or_port(value: Any) -> Any:
    return value if isinstance(value, Mapping | list | None) else {"host": value}


Named = BeforeValidator(_named)
Name = Annotated[str, parsed(values.parse_name, str | int)]
Rate = Annotated[int, parsed(values.parse_rate)]
Duration = Annotated[float, parsed(values.parse_duration)]
Port = Annotated[int, parsed(values.parse_port)]
Coordinate = Annotated[float, parsed(values.parse_coordinate)]
Ends = Annotated[tuple[Name, Name], BeforeValidator(_two)]
Element = Annotated[str | tuple[str, str], parsed(_name_or_ends, str | tuple[str, str])]
Waypoint = Annotated[tuple[str, ...], parsed(_any_of, str | list[str])]
Vlan = Annotated[int, parsed(values.parse_vlan, int)]
Text = Annotated[str, parsed(values.parse_text, str)]
Hops = Annotated[list[Name], Field(min_length=1, fail_fast=True)]


class Strict(BaseModel):
    """A mapping that refuses unknown keys. A key with no value counts as left out."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    example: ClassVar[str] = "{key: value}"

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if data is None:
            return {}
        if not isinstance(data, Mapping):
            raise ScenarioError(f"{quote(data)} is not a mapping. Write it as {cls.example}")
        keys = [field.alias or name for name, field in cls.__pydantic_fields__.items()]
        for key in data:
            if key not in keys:
                _check_not_split(key, data)
                raise ScenarioError(unknown("key", key, keys), (str(key),))
        return {key: value for key, value in data.items() if value is not None}


def _check_not_split(key: object, data: Mapping[Any, Any]) -> None:
    """Between braces, YAML reads `capacity: 1,500` as a capacity of 1 and a key `500`."""
    for before, after in pairwise(data):
        if after == key and data[key] is None and str(key)[:1].isdigit():
            with within(before):
                values.refuse_comma(f"{data[before]},{key}")


class SwitchSpec(Strict):
    example = "{dpid: 1}"
    dpid: Annotated[int, parsed(values.parse_dpid)] | None = None
    settle: Duration | None = None
    certificate: Name | None = None
    position: Annotated[tuple[Coordinate, Coordinate], BeforeValidator(_two)] | None = None


class LinkSpec(Strict):
    example = "{ends: [a, b], capacity: 10}"
    name: Name | None = None
    ends: Ends
    capacity: Annotated[tuple[Rate, Rate], BeforeValidator(_each_way)]
    ports: Annotated[tuple[Port, Port], BeforeValidator(_two)] | None = None
    delay: Duration = 0.0


class HostSpec(Strict):
    example = "{switch: a}"
    switch: Name
    port: Annotated[int, parsed(values.parse_host_port)] | None = None
    ip: Annotated[int, parsed(values.parse_ip)] | None = None
    mac: Annotated[int, parsed(values.parse_mac)] | None = None


class RoutedSpec(Strict):
    """What flows and circuits have in common."""

    demand: Rate = Field(description="Mbit/s, or text with a unit such as '500 kbps'.")
    path: Hops | None = Field(
        None, description="The switches, in order. A link's name may stand between its ends."
    )
    via: Annotated[list[Waypoint], BeforeValidator(_listed)] = Field(
        [], description="Switches that every packet passes, in order. A list means any one of them."
    )
    avoid: Annotated[list[Element], BeforeValidator(_listed)] = Field(
        [], description="Switches, and links by name or by their ends, that no packet touches."
    )
    max_delay: Duration | None = Field(None, description="The most summed link delay, as '20ms'.")
    pinned: Annotated[bool, parsed(values.parse_flag, bool)] = Field(
        False, description="Only a request that names it, or a heal, moves it."
    )
    protect: Annotated[bool, parsed(values.parse_flag, bool)] | None = Field(
        None, description="Give it a bypass round each link. Left out, `serve --protect` decides."
    )
    priority: Annotated[int, parsed(values.parse_priority, int)] = Field(
        0, description="Higher ones get bypasses first, and are healed first."
    )
    mtu: Annotated[int, parsed(values.parse_mtu, int)] | None = Field(
        None, description="The largest packet to carry. Left out, no move lowers what it passes."
    )
    police: Annotated[bool, parsed(values.parse_flag, bool)] | None = Field(
        None, description="Hold it to its demand with a meter. Left out, `serve --police` decides."
    )
    burst: Annotated[int, parsed(values.parse_burst, int | str)] | None = Field(
        None, description="The bytes that its meter lets through at once, as 64000 or '64 kB'."
    )
    description: Text = ""
    apart_from: Annotated[tuple[str, ...], parsed(_names, str | list[str])] = Field(
        (), description="Flows and circuits that share no link with it, and no switch but its ends."
    )
    prefer: Annotated[Literal["delay"], parsed(_preference, Literal["delay"])] | None = Field(
        None, description="With 'delay', it gets the quickest path that has room."
    )


class EndSpec(Strict):
    example = "{switch: a, port: 1, vlan: 100}"
    host: Name | None = None
    switch: Name | None = None
    port: Annotated[int, parsed(values.parse_host_port)] | None = None
    vlan: Annotated[tuple[int, int], parsed(values.parse_vlans, int | str)] | None = Field(
        None, description="A number, a range such as '10-20', or 'untagged'."
    )


_End = Annotated[EndSpec, BeforeValidator(_host_or_port, json_schema_input_type=EndSpec | str)]
CircuitEnds = Annotated[tuple[_End, _End], BeforeValidator(_two)]


class CircuitSpec(RoutedSpec):
    example = "{ends: [h1, h2], demand: 1}"
    ends: CircuitEnds = Field(description="Each a host's name, or a port with or without a VLAN.")


class FlowSpec(RoutedSpec):
    example = "{demand: 1, path: [a, b]}"
    source: Name | None = Field(None, alias="from", description="The sending host.")
    target: Name | None = Field(None, alias="to", description="The receiving host.")
    match: dict[str, Any] | None = Field(None, description="Header fields, by Ryu's names.")


class ScenarioSpec(Strict):
    links: Annotated[list[LinkSpec], Field(fail_fast=True)] = []
    flows: Annotated[dict[str, FlowSpec], Named] = {}
    circuits: Annotated[dict[str, CircuitSpec], Named] = {}
    transport_vlans: Annotated[tuple[Vlan, Vlan], BeforeValidator(_two)] = TRANSPORT_VLANS
    reroute: Annotated[dict[str, Hops], Named] = {}
    switches: Annotated[dict[str, SwitchSpec], BeforeValidator(_named_or_listed)] = {}
    hosts: Annotated[dict[str, HostSpec], Named] = {}


def validate(model: type[_Model], data: Any) -> _Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise explain(error) from None


def explain(error: ValidationError) -> ScenarioError:
    """The first of pydantic's complaints, as one of ours."""
    first = error.errors(include_url=False)[0]
    place: Place = tuple(first["loc"])
    kind, shown = first["type"], quote(first["input"])
    if isinstance(cause := first.get("ctx", {}).get("error"), ScenarioError):
        return ScenarioError(cause.problem, place + cause.place)
    if kind == "missing":
        return ScenarioError(f"{quote(place[-1])} is missing. Add it", place[:-1])
    if kind in ("dict_type", "model_type", "model_attributes_type"):
        return ScenarioError(f"{shown} is not a mapping. Write it as {{key: value}}", place)
    if kind in ("list_type", "too_short"):
        return ScenarioError(f"{shown} is not a list of items. Write it as [a, b]", place)
    return ScenarioError(f"{shown} is not allowed here. {first['msg']}", place)
