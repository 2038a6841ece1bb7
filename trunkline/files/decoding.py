"""The one place where a user's file becomes text: size, encoding and line ends."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass, replace
from pathlib import Path

from trunkline.files.wording import quoted
from trunkline.model.errors import InputError
from trunkline.model.text import printable

MIB = 1 << 20

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}?encoding\s*=\s*[\"']([\w.-]{1,40})")
_PACKED = {
    b"PK\x03\x04": "a zip archive or a spreadsheet workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
}
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Guess:
    """The encoding that was taken, the first line that is not UTF-8, and the file's bytes."""

    encoding: str
    line: int
    data: bytes


@dataclass(frozen=True, slots=True)
class TextFile:
    """A file's text, with ``\\n`` for line ends.

    ``guess`` is set if the file is not UTF-8 and does not say what it is.
    """

    name: str
    text: str
    guess: Guess | None = None

    def error(self, line: int | None, message: str) -> InputError:
        """An error that points at a line of this file."""
        return InputError(f"{self.name}:{line}: {message}" if line else f"{self.name}: {message}")

    def recoded(self, encoding: str) -> TextFile:
        """The file under a better guess."""
        assert self.guess is not None
        text = _tidy(self.guess.data.decode(encoding, errors="replace"))
        return TextFile(self.name, text, replace(self.guess, encoding=encoding))

    def line_at(self, offset: int) -> int:
        """The number of the line that holds a character."""
        return self.text.count("\n", 0, offset) + 1


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> TextFile:
    """Read a file in the encoding that it marks, else ``encoding``, else UTF-8 or a guess."""
    name = printable(str(path))
    data = _read_bytes(path, name, max_bytes)
    named = _marked_encoding(data) or encoding or _declared_encoding(data)
    guess = None
    try:
        text = data.decode(named or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if named:
            raise InputError(
                f"{name}:{line}: the text is not valid {named}; save the file as UTF-8"
            ) from None
        guess = Guess(_likeliest_encoding(data), line, data)
        text = data.decode(guess.encoding, errors="replace")
    except (LookupError, ValueError):
        raise InputError(
            f"{name}: {quoted(named or '')} is not a known text encoding; "
            "name one such as utf-8, cp1252 or shift_jis"
        ) from None
    text = _tidy(text)
    if "\0" in text or (not text.isascii() and _SURROGATE.search(text)):
        raise InputError(f"{name}: this is not a text file; save it as UTF-8 text")
    if not text or text.isspace():
        raise InputError(f"{name}: the file is empty; check that it was saved")
    return TextFile(name, text, guess)


def write_text(path: Path, text: str) -> None:
    """Write a file that the user named, as UTF-8."""
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{printable(str(path))}: cannot write the file ({error.strerror}); check the path"
        ) from None


def _read_bytes(path: Path, name: str, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot read the file ({cause}); check the path") from None
    if len(data) > max_bytes:
        raise InputError(
            f"{name}: the file is over the limit of {max_bytes // MIB} MiB; "
            "check that it is the one you meant"
        )
    for magic, what in _PACKED.items():
        if data.startswith(magic):
            raise InputError(f"{name}: the file is {what}")
    return data


def _tidy(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _likeliest_encoding(data: bytes) -> str:
    """A few stray bytes do not make the rest of a UTF-8 file a code page."""
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return "utf-8" if 2 * text.count("\ufffd") <= beyond_ascii else "cp1252"


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + 1:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _declared_encoding(data: bytes) -> str | None:
    """The code page that an XML file names. Editors leave a stale ``UTF`` declaration behind."""
    found = _XML_ENCODING.match(data[:400])
    declared = found[1].decode() if found else None
    return None if not declared or declared.lower().startswith("utf") else declared
