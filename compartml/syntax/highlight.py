"""A Pygments lexer for .cml. Pygments finds it through an entry point; nothing else loads it."""

from __future__ import annotations

import re
from typing import ClassVar

from pygments import token
from pygments.lexer import RegexLexer, bygroups, words

from compartml.syntax.tokens import STATEMENT_WORDS

CLAUSES = (
    "at", "per", "capita", "as", "for", "in", "if", "then", "else", "every", "calendar",
    "extends", "within", "disputed", "undecided", "is",
)  # fmt: skip
_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_NUMBER = r"(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?"


class CmlLexer(RegexLexer):
    name = "compartml"
    aliases = ["cml", "compartml"]  # noqa: RUF012
    filenames = ["*.cml"]  # noqa: RUF012
    # COMAL-80 has the same extension.
    priority = 0.1

    tokens: ClassVar[dict[str, list[tuple[object, ...]]]] = {
        "root": [
            # Most keywords are ordinary names where an operator follows.
            (
                rf"^([ \t]*)({'|'.join(sorted(STATEMENT_WORDS))})\b(?![ \t]*(?:->|[,'\[:+=]))",
                bygroups(token.Whitespace, token.Keyword.Declaration),
            ),
            (rf"^([ \t]*)({_NAME})(?=[ \t]*:)", bygroups(token.Whitespace, token.Name.Label)),
            (r"\n|[^\S\n]+", token.Whitespace),
            (r"#.*", token.Comment.Single),
            (r'"(?:[^"\\\n]|\\.)*"|[“„][^“”"\n]*[”“"]', token.String),
            (r"[0-9]{4}-[0-9]{2}-[0-9]{2}\b", token.Literal.Date),
            (rf"{_NUMBER}(?:[ \t]*(?:second|minute|hour|day|week|month|year)s?\b)?", token.Number),
            (words(("and", "or", "not"), suffix=r"\b"), token.Operator.Word),
            (words(CLAUSES, suffix=r"\b"), token.Keyword),
            (r"t\b", token.Name.Builtin),
            (rf"{_NAME}(?=\()", token.Name.Function),
            (_NAME, token.Name),
            (r"->|\.\.|[-+*/^<>=!~∼'→⟶−–×·⋅∗≤≥≠′’]", token.Operator),
            (r"[()\[\]{},;:]", token.Punctuation),
        ]
    }

    @staticmethod
    def analyse_text(text: str) -> float:
        return 0.9 if re.search(r"^\s*compartment\s", text, re.MULTILINE) else 0.0
