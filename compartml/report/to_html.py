"""Sets a document as one HTML page that needs no script and no network."""

from __future__ import annotations

import base64
import html
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import tostring

from latex2mathml.converter import convert_to_element

from compartml.notation.latex import plain_text
from compartml.report.blocks import (
    Aligned,
    Block,
    Code,
    Heading,
    Inline,
    Math,
    Paragraph,
    TableBlock,
    Verdict,
)
from compartml.report.formats import xml_safe
from compartml.report.picture import rendered

# A \text{...} of LaTeX, which may hold escapes and one more level of braces.
_TEXT = re.compile(r"\\text\{((?:\\.|[^{}\\]|\{(?:\\.|[^{}\\])*\})*)\}")


def html_document(title: str, blocks: Sequence[Block]) -> str:
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    headings = [block.text for block in blocks if isinstance(block, Heading)]
    links = " ".join(f'<a href="#{_anchor(text)}">{html.escape(text)}</a>' for text in headings)
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    page = "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{html.escape(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>",
            f"<h1>{html.escape(title)}</h1>\n<nav>{links}</nav>",
            *map(_block, blocks),
            "</body>\n</html>\n",
        ]
    )
    return xml_safe(page)


def _anchor(heading: str) -> str:
    return re.sub(r"\W+", "-", heading.lower())


def mathml(latex: str, is_display: bool = False) -> str:
    """Text bypasses the converter, which would neither unescape it nor keep it inert."""
    texts: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        texts.append(plain_text(match[1]).replace(" ", "\u00a0"))
        return rf"\text{{{len(texts) - 1}}}"

    root = convert_to_element(_TEXT.sub(set_aside, latex.replace(r"\mathcal{R}", "ℛ")))
    root.attrib = {"displaystyle": "true"} if is_display else {}
    for node in root.iter():
        if node.text is None:
            continue
        if node.tag == "mtext" and node.text.isdigit():
            node.text = texts[int(node.text)]
        else:
            node.text = html.unescape(node.text)
    return tostring(root, encoding="unicode", short_empty_elements=False)


def _inline(part: Inline) -> str:
    match part:
        case Math(latex):
            return mathml(latex)
        case Code(text):
            return f"<code>{html.escape(text)}</code>"
        case Verdict(text, tone):
            return f'<strong class="{tone}">{html.escape(text)}</strong>'
    return html.escape(part)


def _row(tag: str, row: Sequence[Inline], columns: str) -> str:
    cells = (
        f'<{tag} class="{kind}">{_inline(cell)}</{tag}>'
        for cell, kind in zip(row, columns, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>\n"


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f'<h2 id="{_anchor(text)}">{html.escape(text)}</h2>'
        case Paragraph(parts):
            return f"<p>{''.join(map(_inline, parts))}</p>"
        case Math(latex):
            return f'<div class="display">{mathml(latex, True)}</div>'
        case Aligned(rows):
            sides = []
            for left, right in rows:
                sides += [left, "{} = " + right] if left else ["{}", r"\quad {}" + right]
            cells = "".join(f"<div>{mathml(side, True)}</div>" for side in sides)
            return f'<div class="display"><div class="aligned">{cells}</div></div>'
        case TableBlock(head, rows, columns):
            lines = [_row("th", head, columns), *(_row("td", row, columns) for row in rows)]
            return f'<div class="wide"><table>{"".join(lines)}</table></div>'
    picture = base64.b64encode(rendered(block.figure, "svg")).decode()
    caption = html.escape(block.caption)
    return (
        f'<figure><img alt="{caption}" '
        f'src="data:image/svg+xml;base64,{picture}"><figcaption>{caption}</figcaption></figure>'
    )
