"""What each diagnostic code means."""

from __future__ import annotations

import functools
import textwrap
import tomllib
from pathlib import Path
from typing import Any

from compartml.errors import InputError
from compartml.report import layout


@functools.cache
def explanations() -> dict[str, Any]:
    text = Path(__file__).with_name("explanations.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)


def titles() -> dict[str, str]:
    return {code: entry["title"] for code, entry in explanations().items() if code != "base"}


def explain(code: str) -> str:
    """Gives the meaning of an error or a warning, with an example and its remedy.

    Args:
        code: The `code` of a `Diagnostic`, such as `"E201"`.
    """
    key = str(code).strip().upper()
    if key not in titles():
        raise InputError(f"there is no code '{code}'", "`compartml explain` lists them")
    entry = explanations()[key]
    lines = [f"{key}: {entry['title']}", "", *layout.wrapped(entry["text"])]
    for part, label in (("wrong", "For example:"), ("right", "Write instead:")):
        if part in entry:
            lines += ["", label, textwrap.indent(entry[part], "    ")]
    return "\n".join(lines)
