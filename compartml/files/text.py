"""From a path to text, in whatever encoding and line ends the file was saved.

The encoding is taken from the first of these that applies: a byte-order mark, the caller's option,
the zero bytes of UTF-16 or UTF-32, valid UTF-8, a line such as `# coding: cp1251`, and a guess.
"""

from __future__ import annotations

import codecs
import re
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from compartml import limits
from compartml.errors import InputError, suggest
from compartml.files.codepages import decode_legacy
from compartml.writing import mark_as_input

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# The first bytes of kinds of file that are not text.
ZIP_SIGNATURE = b"PK\x03\x04"
OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SIGNATURES = {
    ZIP_SIGNATURE: "a zip archive or an office document",
    OLD_OFFICE_SIGNATURE: "an old or password-protected Office file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "an image",
    b"{\\rtf": "a rich text document",
}
_DECLARATION = re.compile(rb"[ \t]*#.*?\b(?:en)?coding[ \t]*[:=][ \t]*([-\w.]+)")
_LINE_END = re.compile("\r\r\n|\r\n|[\r\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SAVE_AS_UTF8 = "save it as plain text in UTF-8"
_MEGABYTE = 1_000_000
# The start of a file shows its encoding, and whether it is text at all.
_ENCODING_SAMPLE = 4096
_BINARY_SAMPLE = 65_536
# About a tenth of random bytes are control characters, and text has next to none. One alone is
# forgiven, unless the file is tiny.
_BINARY_CONTROL_SHARE = 0.04
_TINY_FILE = 8
# In UTF-32 nearly every character has zeros as its two high bytes, and hardly any as its lowest.
_NEARLY_ALL, _HARDLY_ANY = 0.9, 0.1
# In UTF-16 each ASCII character has one zero byte, always on the same side. A fifth of the
# characters must show that, and five times as many as show the other side.
_LEAST_ASCII_SHARE, _LEAST_RATIO = 0.2, 5


@dataclass(frozen=True)
class Decoded:
    """Text with "\\n" line ends. `guessed` names the code page if one had to be assumed."""

    text: str
    guessed: str | None = None


def read_text(path: Path, encoding: str | None = None) -> Decoded:
    """Read a text file. A byte-order mark wins over `encoding`, which wins over all else."""
    return decode(read_bytes(path), str(path), encoding)


def read_bytes(path: Path) -> bytes:
    """The content of a regular file or a pipe, unless it is too large."""
    mark_as_input(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a file", "name a file inside it")
        with path.open("rb") as file:
            # The size of a pipe shows only by reading it.
            is_too_large = status.st_size > limits.DATA_FILE_BYTES
            data = b"" if is_too_large else file.read(limits.DATA_FILE_BYTES + 1)
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist", _similar_file(path)) from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read: {getattr(error, 'strerror', None) or error}",
            "check its name and permissions, and close any program that has it open",
        ) from None
    if is_too_large or len(data) > limits.DATA_FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {limits.DATA_FILE_BYTES // _MEGABYTE} MB",
            "check that it is the right file, and keep only the part that the model needs",
        )
    return data


def decode(
    data: bytes, name: str, encoding: str | None = None, expected: Sequence[str] = ()
) -> Decoded:
    """Decode a file's content. Words `expected` in it help to tell legacy code pages apart."""
    if encoding is not None:
        check_encoding(encoding)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{name} is {kind}, not plain text", _SAVE_AS_UTF8)
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_wide_encoding(data)
    guessed = None
    if known:
        text = _decode_as(data, known, name)
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            if declared := _declared_encoding(data, name):
                text = _decode_as(data, declared, name)
            else:
                _refuse_binary(data[:_BINARY_SAMPLE].decode("latin-1"), name)
                text, guessed = decode_legacy(data, expected)
    # Joined files hold marks in the middle, and DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    _refuse_binary(text[:_BINARY_SAMPLE], name)
    return Decoded(_LINE_END.sub("\n", text), guessed)


def check_encoding(encoding: str, where: str = "") -> None:
    """Refuse a name that is not that of a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"{where}'{encoding}' is not a known encoding",
            "use a name such as utf-8, utf-16, cp1252, cp1251, gbk or shift_jis",
        ) from None


def _similar_file(path: Path) -> str:
    otherwise = "check the name and the folder"
    try:
        return suggest(path.name, (entry.name for entry in path.parent.iterdir()), otherwise)
    except OSError:
        return otherwise


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, which show in the zero bytes beside every ASCII character."""
    sample = data[:_ENCODING_SAMPLE]
    # The zero bytes at each of the four places in a group of four.
    zeros = [sample[offset::4].count(0) for offset in range(4)]
    groups = len(sample) / 4
    if not any(zeros):
        return None
    for encoding, low_to_high in (("utf-32-le", zeros), ("utf-32-be", zeros[::-1])):
        lowest, _, high, highest = low_to_high
        if highest == groups and high > _NEARLY_ALL * groups and lowest < _HARDLY_ANY * groups:
            return encoding
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    characters = 2 * groups
    if max(even, odd) > max(_LEAST_ASCII_SHARE * characters, _LEAST_RATIO * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _declared_encoding(data: bytes, name: str) -> str | None:
    for number, line in enumerate(data[:_ENCODING_SAMPLE].splitlines()[:2], 1):
        if match := _DECLARATION.match(line):
            encoding = match[1].decode("ascii")
            check_encoding(encoding, f"{name}, line {number}: ")
            return encoding
    return None


def _decode_as(data: bytes, encoding: str, name: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        line = len((data[: getattr(error, "start", 0)] + b".").splitlines())
        wide = codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))
        where = name if wide else f"{name}, line {line}"
        raise InputError(
            f"{where}: the text is not valid {encoding}",
            f"{_SAVE_AS_UTF8}, or name the encoding that it really has",
        ) from None


def _refuse_binary(text: str, name: str) -> None:
    controls = len(_CONTROL.findall(text))
    if controls > _BINARY_CONTROL_SHARE * len(text) and (controls > 1 or len(text) < _TINY_FILE):
        raise InputError(f"{name} is a binary file, not text", _SAVE_AS_UTF8)
