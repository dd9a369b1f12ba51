"""Reading a file as text, however it was saved."""

import codecs
import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

from hitless.model.errors import ScenarioError

MAX_FILE_BYTES = 32 * 2**20

FilePath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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
    return unicodedata.normalize("NFC", text.replace("\N{NO-BREAK SPACE}", " "))


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Put the file's name on errors raised inside."""
    try:
        yield
    except ScenarioError as error:
        raise ScenarioError(error.problem, error.place, os.fspath(path), error.line) from None


def _decode(raw: bytes) -> str:
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    for encoding in encodings or ("utf-8", "cp1252"):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise ScenarioError("is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8")
