"""From a path to text, in whatever encoding and line ends the file was saved."""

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
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an office document",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "an image",
    b"{\\rtf": "a rich text document",
}
_DECLARATION = re.compile(rb"[ \t]*#.*?\b(?:en)?coding[ \t]*[:=][ \t]*([-\w.]+)")
_LINE_END = re.compile("\r\r\n|\r\n|[\r\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SAVE_AS_UTF8 = "save it as plain text in UTF-8"


@dataclass(frozen=True)
class Decoded:
    """Text with "\\n" line ends. `guessed` names the code page if one had to be assumed."""

    text: str
    guessed: str | None = None


def read_text(path: Path, encoding: str | None = None) -> Decoded:
    """Read a text file. A byte-order mark wins over `encoding`, which wins over all else."""
    return decode(read_bytes(path), str(path), encoding)


def read_bytes(path: Path) -> bytes:
    """The content of a regular file or a pipe, up to limits.DATA_FILE_BYTES."""
    mark_as_input(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a file", "name a file inside it")
        with path.open("rb") as file:
            data = (
                b""
                if status.st_size > limits.DATA_FILE_BYTES
                else file.read(limits.DATA_FILE_BYTES + 1)
            )
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist", _similar_file(path)) from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read: {getattr(error, 'strerror', None) or error}",
            "check its name and permissions, and close any program that has it open",
        ) from None
    if max(status.st_size, len(data)) > limits.DATA_FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {limits.DATA_FILE_BYTES // 1_000_000} MB",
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
                _refuse_binary(data[:65536].decode("latin-1"), name)
                text, guessed = decode_legacy(data, expected)
    # Joined files hold marks in the middle, and DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    _refuse_binary(text[:65536], name)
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
    sample = data[:4096]
    zeros = [sample[offset::4].count(0) for offset in range(4)]
    quarter = len(sample) / 4
    if not any(zeros):
        return None
    if zeros[3] == quarter and zeros[2] > 0.9 * quarter and zeros[0] < 0.1 * quarter:
        return "utf-32-le"
    if zeros[0] == quarter and zeros[1] > 0.9 * quarter and zeros[3] < 0.1 * quarter:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) > max(0.4 * quarter, 5 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _declared_encoding(data: bytes, name: str) -> str | None:
    for number, line in enumerate(data[:4096].splitlines()[:2], 1):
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
    if controls > 0.04 * len(text) and (controls > 1 or len(text) < 8):
        raise InputError(f"{name} is a binary file, not text", _SAVE_AS_UTF8)
