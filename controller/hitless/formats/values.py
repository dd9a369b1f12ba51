"""Single values as people type them: names, rates, times, dpids and addresses.

Each parser takes text or a number, and raises ScenarioError with the value and the cure.
"""

import ipaddress
import math
import re
import unicodedata
from decimal import Decimal

from hitless.model.circuit import UNTAGGED
from hitless.model.errors import ScenarioError, quote
from hitless.model.network import LOCAL
from hitless.model.terms import LARGEST_MTU

MAX_NAME = 200
MAX_RATE = 10**15
MAX_PORT = 0xFFFFFF00
MAX_SECONDS = 3600

_QUANTITY = re.compile(r"([-+]?(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:[eE][-+]?\d{1,3})?)\s*(\D*)")
_RATE_UNIT = re.compile(r"([kmgt]?)\s*(bps|b/s|bits?(?:/s(?:ec)?|ps)?|b|be)?", re.IGNORECASE)
_BYTES = {"": 1, "B": 1, "bytes": 1, "kB": 10**3, "KB": 10**3, "MB": 10**6}
_BYTES |= {"KiB": 2**10, "MiB": 2**20}
_SMALLEST_MTU = 68
MAX_TEXT = 1000
_PREFIX = {"": 0, "k": 3, "m": 6, "g": 9, "t": 12}
_SECONDS = {"s": 0, "sec": 0, "ms": -3, "msec": -3, "us": -6, "µs": -6, "μs": -6}
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_LARGEST_ID = 0xFFFF0000


def parse_name(value: object) -> str:
    if type(value) is str and value.isascii() and value.isalnum() and len(value) <= MAX_NAME:
        return value
    name = unicodedata.normalize("NFC", _text(value, "a name", "Put the name in quotes"))
    if not name or len(name) > MAX_NAME or _UNPRINTABLE.search(name):
        raise ScenarioError(
            f"{quote(value)} is not a usable name. Use 1 to {MAX_NAME} printable characters"
        )
    return name


def parse_rate(value: object) -> int:
    """Bit/s. A bare number is Mbit/s."""
    if type(value) is int and 0 <= value <= MAX_RATE // 10**6:
        return value * 10**6
    cure = "Write Mbit/s as a number, or add a unit: 2.5, '10G', '500 kbps'"
    number, unit = _quantity(value, "a rate", cure)
    parts = _RATE_UNIT.fullmatch(unit)
    if not parts:
        raise ScenarioError(f"{quote(value)} has an unknown unit. {cure}")
    if parts[2] in ("B", "B/s", "Bps"):
        raise ScenarioError(f"{quote(value)} is ambiguous: B may mean bytes. Write it in bit/s")
    rate = number.scaleb(_PREFIX[parts[1].lower()] if unit else 6)
    if rate > MAX_RATE or 0 < rate < 1:
        raise ScenarioError(f"{quote(value)} is not between 1 bit/s and 1000 Tbit/s. {cure}")
    return round(rate)


def parse_duration(value: object) -> float:
    """Seconds. Any time but zero needs its unit, as tools disagree on the default."""
    cure = "Write it with a unit, such as '50ms' or '2s'"
    number, unit = _quantity(value, "a time", cure)
    if number and not unit:
        raise ScenarioError(f"{quote(value)} is ambiguous: seconds or milliseconds? {cure}")
    if unit and unit.lower() not in _SECONDS:
        raise ScenarioError(f"{quote(value)} has an unknown unit. {cure}")
    seconds = float(number.scaleb(_SECONDS.get(unit.lower(), 0)))
    if seconds > MAX_SECONDS:
        raise ScenarioError(f"{quote(value)} is longer than the limit. Use an hour or less")
    return seconds


def parse_time_limit(value: object) -> float:
    """Seconds. Here a bare number is seconds, as in the Python API."""
    number, unit = _quantity(value, "a time", "Write seconds, such as 10")
    return parse_duration(f"{number:f}{unit or 's'}")


def parse_share(value: object) -> float:
    """A share of capacity, from '10%' or 0.1."""
    number, unit = _quantity(value, "a share", "Write it as '10%' or 0.1")
    if not unit and number > 1:
        raise ScenarioError(f"{quote(value)} is ambiguous. For a percentage write '{number}%'")
    if unit not in ("", "%") or number > 100:
        raise ScenarioError(f"{quote(value)} is not a share from 0 to 100%. Write it as '10%'")
    return float(number.scaleb(-2) if unit else number)


def parse_scale(value: object) -> tuple[float, bool]:
    """A factor such as 0.5, or a load such as '95%', and whether it is the latter."""
    cure = "Write a factor such as 0.5, or the fullest link's load, such as '95%'"
    number, unit = _quantity(value, "a scale", cure)
    if unit not in ("", "%") or not Decimal("1e-12") <= number <= 10**12:
        raise ScenarioError(f"{quote(value)} is not a usable scale. {cure}")
    return float(number.scaleb(-2) if unit else number), bool(unit)


def parse_integer(value: object, low: int, high: int) -> int:
    cure = f"Write a whole number from {low} to {high}"
    text = _text(value, "a whole number", cure).lower().removesuffix(".0")
    if re.fullmatch(r"0x[0-9a-f]{1,32}|[-+]?[0-9]{1,40}", text):
        number = int(text, 16 if text.startswith("0x") else 10)
        if low <= number <= high:
            return number
    raise ScenarioError(f"{quote(value)} is not allowed here. {cure}")


def parse_port(value: object) -> int:
    """Ryu prints a port as eight hexadecimal digits, which may look like a decimal."""
    if isinstance(value, str) and re.fullmatch(r"0[0-9a-fA-F]{7}", text := value.strip()):
        if text.isdigit() and int(text) > 9:
            raise ScenarioError(
                f"{quote(value)} is ambiguous: decimal or hexadecimal? "
                f"Write {int(text, 16)} if it comes from Ryu, or else {int(text)}"
            )
        value = int(text, 16)
    return parse_integer(value, 1, MAX_PORT)


def parse_host_port(value: object) -> int:
    local = "local", "ofpp_local", "fffffffe", hex(LOCAL), str(LOCAL)
    is_local = value == LOCAL or (isinstance(value, str) and value.strip().lower() in local)
    return LOCAL if is_local else parse_port(value)


def parse_vlan(value: object) -> int:
    return parse_integer(value, 1, 4094)


def parse_vlans(value: object) -> tuple[int, int]:
    """The first and last of an end's VLANs. The last is 0 unless it is a range."""
    text = _text(value, "a VLAN", "Write a number, a range such as 10-20, or untagged")
    if text.lower() == "untagged":
        return UNTAGGED, 0
    if not (ends := re.fullmatch(r"(\d+)\s*(?:-|–|\.\.)\s*(\d+)", text)):
        return parse_vlan(value), 0
    first, last = map(parse_vlan, ends.groups())
    if first > last:
        raise ScenarioError(f"{quote(value)} runs backwards. Write {last}-{first}")
    return first, 0 if first == last else last


def parse_text(value: object) -> str:
    """A description or a note. It is kept as it is, whatever it holds."""
    text = value if isinstance(value, str) else _text(value, "text", "Put it in quotes")
    if len(text) > MAX_TEXT:
        raise ScenarioError(f"has {len(text):,} characters. Use {MAX_TEXT:,} or fewer")
    return text


def parse_priority(value: object) -> int:
    return parse_integer(value, -(2**31), 2**31 - 1)


def parse_mtu(value: object) -> int:
    return parse_integer(value, _SMALLEST_MTU, LARGEST_MTU)


def parse_burst(value: object) -> int:
    """Bytes. A meter with less room than one frame would pass none."""
    cure = "Write bytes as a number, or add a unit: 64000, '64 kB', '2 MB'"
    number, unit = _quantity(value, "a size", cure)
    if unit not in _BYTES:
        raise ScenarioError(f"{quote(value)} has an unknown unit. {cure}")
    if not 1500 <= number * _BYTES[unit] <= 10**9:
        raise ScenarioError(f"{quote(value)} is not between 1500 bytes and 1000 MB. {cure}")
    return round(number * _BYTES[unit])


def parse_flag(value: object) -> bool:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if (text := str(value).strip().lower()) in words:
        return words[text]
    raise ScenarioError(f"{quote(value)} is not allowed here. Write true or false")


def parse_dpid(value: object) -> int:
    """A decimal number, `0x…`, colon form, or the 16 hexadecimal digits that switches print."""
    if isinstance(value, str):
        text = value.strip().lower()
        if re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5,7}", text):
            return int(re.sub("[:-]", "", text), 16)
        if re.fullmatch(r"[0-9a-f]{16}", text) and (text[0] == "0" or not text.isdigit()):
            return int(text, 16)
        if re.fullmatch(r"0+[1-9][0-9]+|[0-9]{16}|[0-9]*[a-f][0-9a-f]*", text):
            raise ScenarioError(
                f"{quote(value)} is ambiguous: decimal or hexadecimal? "
                "Write hexadecimal with 0x in front, or decimal without leading zeros"
            )
    return parse_integer(value, 0, 2**64 - 1)


def parse_coordinate(value: object) -> float:
    cure = "Write a number, such as -73.9"
    try:
        number = float(_text(value, "a coordinate", cure))
    except ValueError:
        number = math.nan
    if not abs(number) < 1e12:
        raise ScenarioError(f"{quote(value)} is not a coordinate. {cure}")
    return number


def parse_mac(value: object) -> int:
    text = value.strip().lower() if isinstance(value, str) else ""
    if re.fullmatch(r"[0-9a-f]{1,2}([:-][0-9a-f]{1,2}){5}", text):
        return int.from_bytes(bytes(int(part, 16) for part in re.split("[:-]", text)))
    if re.fullmatch(r"[0-9a-f]{4}(\.[0-9a-f]{4}){2}", text):
        return int(text.replace(".", ""), 16)
    raise ScenarioError(f"{quote(value)} is not a MAC address. Write it as '00:00:00:00:00:01'")


def parse_ip(value: object) -> int:
    """A host's IPv4 address. A prefix length, as Mininet writes it, is dropped."""
    try:
        return int(ipaddress.IPv4Interface(value.strip() if isinstance(value, str) else "").ip)
    except ValueError:
        raise ScenarioError(
            f"{quote(value)} is not an IPv4 address. Write it as 10.0.0.1"
        ) from None


def mac_text(mac: int) -> str:
    return mac.to_bytes(6).hex(":")


def ip_text(ip: int) -> str:
    return ".".join(map(str, ip.to_bytes(4)))


def refuse_comma(text: str) -> None:
    if re.match(r"\d+,\d", text):
        raise ScenarioError(
            f"{quote(text)} is ambiguous: the comma may mark decimals or thousands. "
            "Use a point for decimals and no separator"
        )


def _text(value: object, what: str, cure: str) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float) or (type(value) is int and value.bit_length() < 256):
        return str(value)
    raise ScenarioError(f"{quote(value)} is not {what}. {cure}")


def _quantity(value: object, what: str, cure: str) -> tuple[Decimal, str]:
    text = re.sub(r"(?<=\d)(_(?=\d)|[\s'](?=\d{3}(?!\d)))", "", _text(value, what, cure))
    refuse_comma(text)
    parts = _QUANTITY.fullmatch(text)
    if not parts:
        raise ScenarioError(f"{quote(value)} is not {what}. {cure}")
    if Decimal(parts[1]) < 0:
        raise ScenarioError(f"{quote(value)} is negative. Give {what} of zero or more")
    return abs(Decimal(parts[1])), parts[2]


def parse_ids(text: str) -> range:
    """The ids of groups or meters, as 1-2046 or 0x100-0x1ff."""
    try:
        ends = [end.strip().lower() for end in re.split(r"[-–]|\.\.", text)]
        first, last = (int(end, 16 if end.startswith("0x") else 10) for end in ends)
    except ValueError:
        raise ScenarioError(f"{quote(text)} is not a range of ids. Write it as 1-2046") from None
    if not 1 <= first <= last <= _LARGEST_ID:
        cure = f"Give the lower id first, and keep both from 1 to {_LARGEST_ID:#x}"
        raise ScenarioError(f"{quote(text)} is not a usable range. {cure}")
    return range(first, last + 1)


def duration_text(seconds: float) -> str:
    return f"{round(seconds * 1000, 9):.15g}ms"
