"""Sets a document in Markdown, with mathematics between dollar signs."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from compartml.report.blocks import (
    Aligned,
    Block,
    Code,
    Heading,
    Illustration,
    Inline,
    Math,
    Paragraph,
    TableBlock,
    Verdict,
)
from compartml.report.layout import printable


def markdown_document(
    title: str, blocks: Iterable[Block], file_of: Callable[[Illustration], str]
) -> str:
    return (
        "\n\n".join([f"# {markdown_text(title)}", *(_block(block, file_of) for block in blocks)])
        + "\n"
    )


def markdown_text(text: str) -> str:
    """Entities keep text from being read as Markdown, HTML or mathematics."""
    return re.sub(
        r"[\\`*\[\]<>&|$#~!]|(?<!\w)_|_(?!\w)|^[-+=]", lambda c: f"&#{ord(c[0])};", printable(text)
    )


def _inline(part: Inline) -> str:
    match part:
        case Math(latex):
            return "$" + latex.replace("|", r"\vert ") + "$"
        case Code(text):
            return markdown_text(text) if re.search(r"[`|]", text) else f"`{printable(text)}`"
        case Verdict(text):
            return f"**{markdown_text(text)}**"
    return markdown_text(part)


def _block(block: Block, file_of: Callable[[Illustration], str]) -> str:
    match block:
        case Heading(text):
            return f"## {markdown_text(text)}"
        case Paragraph(parts):
            return "".join(map(_inline, parts))
        case Math() | Aligned():
            return f"$$\n{block.latex}\n$$"
        case TableBlock(head, rows, columns):
            rule = ["---:" if column == "r" else "---" for column in columns]
            cells = [list(map(_inline, head)), rule, *(list(map(_inline, row)) for row in rows)]
            return "\n".join(f"| {' | '.join(row)} |" for row in cells)
    caption = markdown_text(block.caption)
    return f"![{caption}]({file_of(block)})\n\n*{caption}*"
