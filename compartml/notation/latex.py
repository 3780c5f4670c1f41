"""Names and text in LaTeX. Whatever a user wrote stays text."""

from __future__ import annotations

import re
import unicodedata

_LOWER = (
    "alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu "
    "xi pi rho sigma tau upsilon phi varphi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = frozenset(f"{_LOWER} {_UPPER}".split())
# pdflatex has the accented letters below this code point, the end of Latin Extended-A.
_END_OF_LATIN = 0x180
_ESCAPES = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    '"': r"\textquotedbl{}", "-": "{-}", "[": "{[}", "]": "{]}", "–": "--", "—": "---", "’": "'",
    "‘": "`", "“": "``", "”": "''",
} | {character: "\\" + character for character in "&%$#_{}"}  # fmt: skip


def _greek(character: str) -> str | None:
    words = unicodedata.name(character, "").split()
    if words[:1] != ["GREEK"]:
        return None
    name = words[-1].lower().replace("lamda", "lambda")
    name = name.capitalize() if "CAPITAL" in words else name
    return name if name in _GREEK else None


def text_latex(text: str) -> str:
    """Text that pdflatex typesets as it stands; a letter that it lacks shows as its code."""

    def escaped(character: str) -> str:
        if character in _ESCAPES:
            return _ESCAPES[character]
        if greek := _greek(character):
            return rf"\ensuremath{{\{greek}}}"
        if not character.isprintable():
            return " "
        is_latin = (
            character.isalpha()
            and unicodedata.normalize("NFD", character)[0].isascii()
            and ord(character) < _END_OF_LATIN
        )
        if character.isascii() or is_latin or character in "ßæÆøØłŁœŒ":
            return character
        return f"U+{ord(character):04X}"

    return "".join(map(escaped, text))


def _word(word: str, upright: bool = False) -> str:
    if word in _GREEK:
        return "\\" + word
    if len(word) == 1 and (greek := _greek(word)):
        return "\\" + greek
    if re.fullmatch(r"[0-9]+|[A-Za-z]", word):
        return word
    if re.fullmatch(r"[A-Za-z0-9]+", word):
        return rf"\mathrm{{{word}}}" if upright else rf"\mathit{{{word}}}"
    return rf"\text{{{text_latex(word)}}}"


def level_latex(level: str) -> str:
    return level if re.fullmatch(r"-?[0-9]+", level) else rf"\text{{{text_latex(level)}}}"


def name_latex(name: str, subscripts: list[str] | None = None) -> str:
    """beta_h as \\beta_{h}, k1 as k_{1}, S_star as S^{*} and S[child] as S_{\\text{child}}."""
    stem, _, inside = name.partition("[")
    primes = stem.removeprefix(stem.rstrip("'"))
    head, *tail = [part for part in stem.rstrip("'").split("_") if part] or ["_"]
    if tail[-1:] == ["star"] and not primes:
        tail, primes = tail[:-1], "^{*}"
    if numbered := re.fullmatch(r"(\D+)([0-9]+)", head):
        head, tail = numbered[1], [numbered[2], *tail]
    levels = [level.strip('"') for level in re.findall(r'"[^"]*"|[^,]+', inside[:-1])]
    below = [
        *(_word(part, upright=True) for part in tail),
        *map(level_latex, levels),
        *(subscripts or ()),
    ]
    return _word(head) + primes + (f"_{{{','.join(below)}}}" if below else "")


def number_latex(value: float, digits: int = 6) -> str:
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa


def plain_text(latex: str) -> str:
    """The inverse of `text_latex`, as far as it has one."""
    originals = {escape: character for character, escape in _ESCAPES.items() if len(escape) > 1}
    pattern = "|".join(map(re.escape, sorted(originals, key=len, reverse=True)))

    def original(match: re.Match[str]) -> str:
        if match[1]:
            case = "CAPITAL" if match[1][0].isupper() else "SMALL"
            return unicodedata.lookup(
                f"GREEK {case} LETTER {match[1].upper().replace('LAMBDA', 'LAMDA')}"
            )
        return chr(int(match[2], 16)) if match[2] else originals[match[0]]

    return re.sub(
        rf"\\ensuremath\{{\\(\w+)\}}|U\+([1-9A-C][0-9A-F]{{3}}|0[0-9A-F]{{3}})|{pattern}",
        original,
        latex,
    )
