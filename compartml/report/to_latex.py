"""Sets a document in LaTeX that pdflatex compiles."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from compartml.notation.latex import text_latex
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

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage{amsmath,array,graphicx,longtable}
\usepackage[margin=2cm]{geometry}
\setcounter{MaxMatrixCols}{20}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6em}
\renewcommand{\arraystretch}{1.35}
\raggedright
% Shrinks a display that is wider than the page.
\newcommand{\fit}[1]{\sbox0{$\displaystyle #1$}%
  \ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi}
\begin{document}"""


def latex_document(
    title: str, blocks: Iterable[Block], file_of: Callable[[Illustration], str] = str
) -> str:
    """`file_of` names the file that holds an illustration."""
    body = (_block(block, file_of) for block in blocks)
    return "\n\n".join(
        [_PREAMBLE, rf"\section*{{{text_latex(title)}}}", *body, "\\end{document}\n"]
    )


def _inline(part: Inline) -> str:
    match part:
        case Math(latex):
            return f"${latex}$"
        case Code(text):
            breakable = text_latex(text).replace("*", r"*\allowbreak{}")
            return rf"\texttt{{{breakable}}}"
        case Verdict(text):
            return rf"\textbf{{{text_latex(text)}}}"
    return text_latex(part)


def _block(block: Block, file_of: Callable[[Illustration], str]) -> str:
    match block:
        case Heading(text):
            return rf"\subsection*{{{text_latex(text)}}}"
        case Paragraph(parts):
            return "".join(map(_inline, parts))
        case Math() | Aligned():
            return f"\\[\\fit{{\n{block.latex}\n}}\\]"
        case TableBlock(head, rows, columns):
            # The columns that wrap share what the others leave of the line.
            wrapping = columns.count("p")
            width = (0.9 - 0.11 * (len(columns) - wrapping)) / max(wrapping, 1)
            layout = columns.replace(
                "p", rf">{{\raggedright\arraybackslash}}p{{{width:.2f}\linewidth}}"
            )
            first, *rest = (" & ".join(map(_inline, row)) + r" \\" for row in (head, *rows))
            return "\n".join(
                [rf"\begin{{longtable}}{{{layout}}}", first + r" \hline", *rest, r"\end{longtable}"]
            )
    size = r"width=0.9\linewidth,height=0.45\textheight,keepaspectratio"
    picture = rf"\includegraphics[{size}]{{{file_of(block)}}}"
    caption = rf"{{\small {text_latex(block.caption)}}}"
    return f"\\begin{{center}}\n{picture}\\\\*\n{caption}\n\\end{{center}}"
