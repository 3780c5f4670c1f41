"""A matplotlib figure in compartml's style.

The style is set on each figure's own parts and never in `matplotlib.rcParams`, which belong to the
user and are shared by all threads. pyplot is not used, so no window opens.
"""

from __future__ import annotations

import contextlib
import io
import textwrap
import threading
from collections.abc import Iterator
from typing import Any

from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import FixedFormatter, ScalarFormatter

from compartml.report.formats import xml_safe

_FONT_SIZE, _TITLE_SIZE, _HEADING_SIZE = 9, 10, 10.8
_LETTERS_PER_INCH = 10
_DOTS_PER_INCH = 130
_MISSING_LETTER = "\N{WHITE SQUARE}"
# matplotlib has one parser of mathematics for all threads, and it keeps state while it works.
_ONE_AT_A_TIME = threading.RLock()

LEGEND_STYLE: dict[str, Any] = {"frameon": False, "fontsize": _FONT_SIZE}


class MathText(Text):
    """The one kind of text in which $ marks mathematics. Any other may come from a spec."""


class Picture(Figure):
    """A matplotlib Figure that shows itself in a notebook."""

    def add_subplot(self, *args: Any, **options: Any) -> Any:
        axes = super().add_subplot(*args, **options)
        for side in ("top", "right"):
            if side in axes.spines:
                axes.spines[side].set_visible(False)
        axes.grid(True, alpha=0.25)
        axes.tick_params(labelsize=_FONT_SIZE)
        return axes

    def legend(self, *args: Any, **options: Any) -> Legend:
        return super().legend(*args, **LEGEND_STYLE | options)

    def savefig(self, *args: Any, **options: Any) -> None:
        with _ONE_AT_A_TIME:
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


@contextlib.contextmanager
def drawing(size: tuple[float, float], title: str = "") -> Iterator[Picture]:
    """A new figure. What is drawn on it in the block is styled at the end."""
    with _ONE_AT_A_TIME:
        figure = Picture(figsize=size, layout="constrained")
        yield figure
        if title:
            # matplotlib's own wrapping would read what stands between two $ as mathematics.
            lines = textwrap.fill(title, int(size[0] * _LETTERS_PER_INCH))
            figure.suptitle(lines, fontweight="bold", fontsize=_HEADING_SIZE)
        for axes in figure.axes:
            _style(axes)
        for text in _labels(figure):
            text.set_text(xml_safe(text.get_text()))
            text.set_parse_math(isinstance(text, MathText))


def _style(axes: Axes) -> None:
    for title in axes.get_children():
        if isinstance(title, Text) and title not in axes.texts:
            title.set_fontsize(_TITLE_SIZE)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_fontsize(_FONT_SIZE)
        axis.get_offset_text().set_fontsize(_FONT_SIZE)
        formatter = axis.get_major_formatter()
        if isinstance(formatter, ScalarFormatter):
            formatter.set_useOffset(False)
        elif isinstance(formatter, dates.AutoDateFormatter):
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))


def _labels(figure: Figure) -> list[Text]:
    """Every text but those at the ticks, which matplotlib writes anew each time it draws."""
    texts, legends = list(figure.texts), list(figure.legends)
    for axes in figure.axes:
        texts += [child for child in axes.get_children() if isinstance(child, Text)]
        texts += [axes.xaxis.label, axes.yaxis.label]
        legends += filter(None, [axes.get_legend()])
    return texts + [text for legend in legends for text in legend.get_texts()]


def name_rows(axes: Axes, names: list[str]) -> None:
    """Writes these names at the heights 0, 1, 2 and so on."""
    labels = [_legible(xml_safe(name), FontProperties()) for name in names]
    # Given the labels too, set_yticks would swap the warning filters of all threads for a moment.
    axes.set_yticks(range(len(names)))
    axes.yaxis.set_major_formatter(FixedFormatter(labels))
    for label in axes.get_yticklabels():
        label.set_parse_math(False)


def _legible(text: str, properties: FontProperties) -> str:
    """With a box for each letter that the fonts lack. matplotlib would draw one too, and warn."""
    if text.isascii() and text.isprintable():
        return text
    fonts = []
    for family in properties.get_family():
        in_family = properties.copy()
        in_family.set_family(family)
        fonts.append(font_manager.get_font(font_manager.findfont(in_family)))
    missing = {c for c in set(text) - {"\n"} if not any(f.get_char_index(ord(c)) for f in fonts)}
    return text.translate({ord(c): " " if c.isspace() else _MISSING_LETTER for c in missing})


def rendered(figure: Figure, kind: str) -> bytes:
    """The content of a file of this kind, such as "png"."""
    content = io.BytesIO()
    with _ONE_AT_A_TIME, contextlib.ExitStack() as restore:
        for text in _labels(figure):
            if not isinstance(text, MathText):
                restore.callback(text.set_text, text.get_text())
                text.set_text(_legible(text.get_text(), text.get_fontproperties()))
        figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH)
    return content.getvalue()
