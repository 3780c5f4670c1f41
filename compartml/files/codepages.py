"""Choosing a legacy code page for bytes that are not Unicode.

The byte E2 is â in Western Europe, в in Russia and β in Greece, and a file does not say which.
The best evidence is a page under which the file spells labels that the spec expects. Without
that, the page is a guess from how the letters look, and the caller says so.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

_COMMON = ("cp1252", "cp1251", "cp1250", "cp1253", "gb18030", "cp932", "cp949", "cp950")
_RARE = (
    *("cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874", "euc_jp"),
    *("mac_roman", "cp850", "cp866", "koi8_r", "iso8859_2"),
)
_ESCAPED_BYTES = re.compile("[\udc80-\udcff]+")
_NON_ASCII = re.compile(r"[^\x00-\x7f]+")
_LONE_GREEK_LETTER = re.compile(r"(?<![^\W\d_])[α-ωΓΔΘΛΠΣΦΨΩ](?![^\W\d_])")
_WESTERN_SIGNS = "\xa0–—‘’“”„…«»°±×·µ²³€£§©®½ºª¿¡•"
# Enough lines to tell pages apart, and few enough to decode in each.
_SAMPLE_LINES = 2000
# Python's surrogateescape keeps a stray byte as this code point plus the byte.
_ESCAPE_OFFSET = 0xDC00
# Western text has accents among plain letters. Another script read as Western gives long runs.
_LONGEST_WESTERN_RUN = 3
_MOST_ACCENTS_IN_A_RUN = 2


def decode_legacy(data: bytes, expected: Sequence[str] = ()) -> tuple[str, str]:
    """The text and the code page assumed: the one that spells `expected`, else the likeliest."""
    repaired = _repair_utf8(data)
    if repaired is not None:
        return repaired, "cp1252"
    # ASCII lines read the same in every code page and would only dilute the evidence.
    lines = [line for line in data.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:_SAMPLE_LINES])
    readings = {}
    for page in _COMMON + _RARE:
        try:
            readings[page] = sample.decode(page)
        except UnicodeDecodeError:
            continue
    page = _page_that_spells(expected, readings) or _likeliest_page(sample, readings)
    return data.decode(page, errors="replace"), page


def _repair_utf8(data: bytes) -> str | None:
    """UTF-8 into which a Western editor has put a few single bytes, or None."""
    text = data.decode("utf-8", errors="surrogateescape")
    runs = _NON_ASCII.findall(text)
    strays = [run for run in runs if _ESCAPED_BYTES.search(run)]
    if len(strays) == len(runs) or any(len(run) > 1 for run in strays):
        return None

    def as_western(stray: re.Match[str]) -> str:
        return bytes([ord(stray[0]) - _ESCAPE_OFFSET]).decode("cp1252", errors="replace")

    return _ESCAPED_BYTES.sub(as_western, text)


def _page_that_spells(expected: Sequence[str], readings: dict[str, str]) -> str | None:
    words = {_fold(word) for word in expected if not word.isascii()}
    best, most = None, 0
    for page, reading in readings.items():
        folded = _fold(reading)
        if (found := sum(word in folded for word in words)) > most:
            best, most = page, found
    return best


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def _likeliest_page(sample: bytes, readings: dict[str, str]) -> str:
    # Statistics fail on a handful of letters, so the two usual such cases are tested directly.
    greek = readings.get("cp1253", "")
    if re.search("[βγμ]", greek) and _LONE_GREEK_LETTER.sub("", greek).isascii():
        return "cp1253"
    if "cp1252" in readings and _looks_western(readings["cp1252"]):
        return "cp1252"

    from charset_normalizer import from_bytes

    for pages in (_COMMON, _RARE):
        possible = [page for page in pages if page in readings]
        best = from_bytes(sample, cp_isolation=possible).best() if possible else None
        if best is not None:
            return best.encoding
    return next(iter(readings))


def _looks_western(text: str) -> bool:
    """Whether the non-ASCII characters are sparse accents and ordinary punctuation."""
    for run in _NON_ASCII.findall(text):
        letters = [character for character in run if character not in _WESTERN_SIGNS]
        if len(run) > _LONGEST_WESTERN_RUN or len(letters) > _MOST_ACCENTS_IN_A_RUN:
            return False
        if not all("À" <= letter <= "œ" for letter in letters):
            return False
    return True
