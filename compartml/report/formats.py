"""The kinds of file that a name asks for, and the characters that they can hold."""

from __future__ import annotations

import re
from pathlib import Path

from compartml.errors import InputError

_PICTURES = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff")
_NOT_TEXT = (".png", ".svg", ".pdf", ".jpg", ".xlsx", ".docx")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _PICTURES:
        raise InputError(
            f"'{path}' does not name a kind of picture", "end it in .png, .svg or .pdf"
        )
    return kind


def require_text_format(path: Path) -> None:
    if path.suffix.lower() in _NOT_TEXT:
        hint = "name a text file; a picture is drawn with --plot"
        raise InputError(f"-o writes text, which {path} would not be", hint)


def xml_safe(text: str) -> str:
    """With a space for each character that XML forbids, even as an escape."""
    return _NOT_IN_XML.sub(" ", text)
