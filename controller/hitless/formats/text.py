"""Reading a file as text, however it was saved."""

import codecs
import io
import os
import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

from hitless.model.errors import ScenarioError, quote

MAX_FILE_BYTES = 32 * 2**20

FilePath = str | os.PathLike[str]

_NOT_TEXT = "is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


# Signs that a file is not Windows-1252: a UTF-8 sequence, a run of non-ASCII letters, or a loose
# accent or fraction beside one.
_NOT_WESTERN = re.compile(
    rb"[\xc2-\xdf][\x80-\x90\x95\x98-\x9f\xa1-\xaa\xac-\xba\xbc-\xbf]|[\xe2-\xef][\x80-\xbf]{2}"
    rb"|[\xa1-\xff]{4}|[\xa8\xaf\xb4\xb8\xbc-\xbe][\xa1-\xff]"
)

# An XML declaration's encoding, or a DOT graph's charset.
_DECLARED = re.compile(
    rb"""(?:\A\s*<\?xml[^>]{0,99}?\bencoding|\bcharset)\s*=\s*["']?([\w.-]{1,40})""", re.ASCII
)


def read_text(path: FilePath) -> str:
    """The file's text, with Unix line ends and composed accents."""
    with reading(path):
        try:
            with open(path, "rb") as file:
                raw = file.read(MAX_FILE_BYTES + 1)
        except OSError as error:
            raise ScenarioError(f"cannot be read ({error.strerror}). Check the path") from None
        if len(raw) > MAX_FILE_BYTES:
            raise ScenarioError(
                f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB. Split the network"
            )
        text = _decode(raw).lstrip("\ufeff").removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if fenced := re.fullmatch(r"```\w*(\n.*\n)```", text.rstrip(), re.DOTALL):
        text = fenced[1]  # Pasted from Markdown. Its lines keep their numbers.
    return _tidied(text)


def read_lines(path: FilePath) -> Iterator[str]:
    """As `read_text`, a line at a time, for a file of any size. "-" is the standard input."""
    with reading(path):
        try:
            with open(sys.stdin.fileno() if path == "-" else path, "rb") as file:
                encoding = _encoding_by_start(file.peek(4)) or "utf-8"
                with io.TextIOWrapper(file, encoding, errors="surrogateescape") as text:
                    while line := text.readline(MAX_FILE_BYTES):
                        yield _tidied(_as_western(line).strip("\ufeff\x1a"))
        except OSError as error:
            raise ScenarioError(f"cannot be read ({error.strerror}). Check the path") from None
        except UnicodeError:
            raise ScenarioError(_NOT_TEXT) from None


def _as_western(line: str) -> str:
    """A line that was not UTF-8 is taken for Windows-1252."""
    try:
        line.encode()
    except UnicodeError:
        return line.encode(errors="surrogateescape").decode("cp1252", "replace")
    return line


def _tidied(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\N{NO-BREAK SPACE}", " "))


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Put the file's name on errors raised inside."""
    try:
        yield
    except ScenarioError as error:
        raise ScenarioError(error.problem, error.place, os.fspath(path), error.line) from None


def _encoding_by_start(raw: bytes) -> str | None:
    marked = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    if not marked and b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return marked


def _decode(raw: bytes) -> str:
    known = _encoding_by_start(raw)
    for encoding in [known] if known else ["utf-8", "cp1252"]:
        # Editors save as UTF-8 and leave the declaration alone, so that comes second.
        declared = _as_declared(raw) if encoding == "cp1252" else None
        try:
            text = declared or raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and not declared:
            _check_western(raw)
        if "\0" not in text:
            return text
    raise ScenarioError(_NOT_TEXT)


def _as_declared(raw: bytes) -> str | None:
    if not (found := _DECLARED.search(raw, 0, 4096)):
        return None
    name = found[1].decode()
    try:
        encoding = codecs.lookup(name).name
        if encoding.startswith(("utf", "ascii")):
            return None
        return raw.decode("cp1252" if encoding == "iso8859-1" else encoding)
    except (LookupError, UnicodeError):
        raise ScenarioError(
            f"cannot be read as {quote(name)}, the encoding that it declares. Save it as UTF-8"
        ) from None


def _check_western(raw: bytes) -> None:
    if found := _NOT_WESTERN.search(raw):
        raise ScenarioError(
            f"the encoding is ambiguous: the file is not all UTF-8, and {found[0]!r} is unlikely "
            "in Windows-1252. Save it as UTF-8",
            line=raw.count(b"\n", 0, found.start()) + 1,
        )
