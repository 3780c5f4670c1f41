"""Draws the flow diagram: a band for each population, with its stages from left to right."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.text import Text

from compartml.analysis import structure_of
from compartml.errors import InputError
from compartml.graph import reachable, successors
from compartml.model.definition import Definition
from compartml.model.values import Values
from compartml.notation.arrows import Arrow, arrows
from compartml.notation.expressions import LatexNotation, SpecNotation
from compartml.notation.latex import level_latex, name_latex
from compartml.report.picture import MathText, Picture, drawing

# In inches: the distance between columns and between rows, and half a box's width and height.
_ACROSS, _DOWN, _HALF_BOX = 2.1, 1.75, np.array([0.34, 0.22])
# In inches: the room around the outermost boxes, for arrows that enter or leave the model.
_MARGIN = np.array([1.2, 1.0])
# With more compartments the picture cannot be read, and a longer rate would cover its neighbours.
_MOST_COMPARTMENTS, _LONGEST_LABEL = 60, 44
_HEALTHY, _INFECTED = "#dcecf7", "#fbe0cf"


def _places(names: list[str], moves: list[tuple[str, str]]) -> dict[str, np.ndarray]:
    """Each compartment stands one column right of the furthest one that leads to it."""
    onwards, linked = successors(moves), successors(moves + [(b, a) for a, b in moves])
    places: dict[str, np.ndarray] = {}
    top = 0.0
    for first in names:
        if first in places:
            continue
        members = [name for name in names if name in reachable([first], linked)]
        column = _columns(members, onwards)
        rows: Counter[int] = Counter()
        for name in members:
            places[name] = np.array([column[name] * _ACROSS, top - rows[column[name]] * _DOWN])
            rows[column[name]] += 1
        top -= (max(rows.values()) + 0.15) * _DOWN
    return places


def _columns(members: list[str], onwards: Callable[[str], Iterable[str]]) -> dict[str, int]:
    """The column of each member of one population. Flows that close a cycle run backwards."""
    order: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for other in onwards(name):
                visit(other)
            order.insert(0, name)

    for name in members:
        visit(name)
    column = dict.fromkeys(members, 0)
    forwards = {
        name: [n for n in onwards(name) if order.index(n) > order.index(name)] for name in order
    }
    for name in order:
        for other in forwards[name]:
            column[other] = max(column[other], column[name] + 1)
    for name in reversed(order):  # A side entrance stands next to where it leads.
        column[name] = min((column[other] - 1 for other in forwards[name]), default=column[name])
    return column


def _typeset(place: np.ndarray, latex: str | None, fallback: str, **style: Any) -> Text:
    """As mathematics if matplotlib can set it, and otherwise as plain text."""
    style |= {"ha": "center", "clip_on": False}
    if latex is not None and latex.isprintable():
        with contextlib.suppress(ValueError):
            MathTextParser("path").parse(f"${latex}$")
            return MathText(place[0], place[1], f"${latex}$", math_fontfamily="stix", **style)
    return Text(place[0], place[1], fallback, **style)


def _path(
    arrow: Arrow, places: dict[str, np.ndarray], pairs: set[tuple[str | None, str | None]]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Its ends, and how much it bends to stay clear of boxes and of an arrow the other way."""
    here = places[arrow.source or arrow.target or ""]
    if arrow.source is None:
        return here + np.array([-0.62, 0.62]), here, 0.0
    if arrow.target is None:
        return here, here + np.array([0.42, -0.62]), 0.0
    if arrow.source == arrow.target:
        return here + np.array([0.2, 0.24]), here + np.array([-0.1, 0.24]), 1.8
    there = places[arrow.target]
    line = there - here
    shares = ((place - here) @ line / (line @ line) for place in places.values())
    is_blocked = any(
        0.05 < share < 0.95 and np.hypot(*(here + share * line - place)) < 0.45
        for share, place in zip(shares, places.values(), strict=True)
    )
    is_backward = tuple(line) < (0, 0)
    if is_blocked or ((arrow.target, arrow.source) in pairs and is_backward):
        # A longer arc is higher, and one that runs back higher still, so that they stay apart.
        length = np.hypot(*line)
        height = 0.22 + 0.07 * length
        if is_backward and is_blocked:
            height += 0.27
        return here, there, math.copysign(2 * height / length, -line[0] or 1)
    return here, there, 0.0


def _joins_two(arrow: Arrow) -> bool:
    return None not in (arrow.source, arrow.target) and arrow.source != arrow.target


def flow_diagram(definition: Definition) -> Picture:
    names, drawn = list(definition.compartments), arrows(definition)
    if len(names) > _MOST_COMPARTMENTS:
        raise InputError(
            f"a diagram holds up to {_MOST_COMPARTMENTS} compartments", "export it with --to dot"
        )
    infected = {name.partition("[")[0] for name in structure_of(Values(definition)).roles.infected}
    moves = [(arrow.source or "", arrow.target or "") for arrow in drawn if _joins_two(arrow)]
    places = _places(names, moves)
    low = np.min(list(places.values()), axis=0) - _MARGIN
    high = np.max(list(places.values()), axis=0) + _MARGIN
    high[1] += 0.2
    width, height = high - low
    with drawing((width, height)) as figure:
        figure.set_layout_engine("none")
        axes = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        axes.set_axis_off()
        boxes = {}
        for name, place in places.items():
            colour = _INFECTED if name in infected else _HEALTHY
            boxes[name] = FancyBboxPatch(
                tuple(place - _HALF_BOX),
                2 * _HALF_BOX[0],
                2 * _HALF_BOX[1],
                boxstyle="round,pad=0,rounding_size=0.08",
                fc=colour,
                ec="#333333",
                zorder=3,
            )
            axes.add_patch(boxes[name])
            indices = [level_latex(index.name) for index in definition.compartments[name].indices]
            latex, size = name_latex(name, indices), min(14, 80 / len(name))
            axes.add_artist(_typeset(place, latex, name, va="center", size=size, zorder=4))
        pairs = {(arrow.source, arrow.target) for arrow in drawn}
        # Arrows between two boxes come last, since their labels have other places to go to.
        for arrow in sorted(drawn, key=_joins_two):
            start, end, bend = _path(arrow, places, pairs)
            # An arrow stops at the edges of its boxes. A loop is drawn outside its box already.
            clips: dict[str, Any] = {}
            if arrow.source != arrow.target:
                clips["patchA"] = boxes.get(arrow.source or "")
                clips["patchB"] = boxes.get(arrow.target or "")
            axes.add_patch(
                FancyArrowPatch(
                    tuple(start),
                    tuple(end),
                    arrowstyle="-|>",
                    mutation_scale=12,
                    color="#444444",
                    connectionstyle=f"arc3,rad={bend}",
                    **clips,
                )
            )
            _label(axes, definition, arrow, start, end, bend)
    return figure


def _label(
    axes: Axes,
    definition: Definition,
    arrow: Arrow,
    start: np.ndarray,
    end: np.ndarray,
    bend: float,
) -> None:
    text = SpecNotation(definition)(arrow.rate)
    latex = None
    if len(text) <= _LONGEST_LABEL:
        latex = LatexNotation(definition)(arrow.rate)
    else:
        text = "…"
    line = end - start
    lift = 2 * bend * np.array([line[1], -line[0]])
    options = [start + s * line + s * (1 - s) * lift for s in (0.5, 0.36, 0.64, 0.25, 0.75)]
    # The first place along the arrow that is clear of the labels set so far.
    taken = [np.array(text.get_position()) for text in axes.texts]
    is_clear = (
        all((np.abs(place - other) > (0.55, 0.24)).any() for other in taken) for place in options
    )
    place, align = next(itertools.compress(options, is_clear), options[0]), "center"
    if arrow.source is None:
        place, align = start, "bottom"
    elif arrow.target is None:
        place, align = end, "top"
    elif arrow.source == arrow.target or not (line[1] or bend):
        place, align = options[0] + np.array([0, 0.04]), "bottom"
    backing = {"boxstyle": "round,pad=0.08", "fc": "white", "ec": "none", "alpha": 0.9}
    axes.add_artist(_typeset(place, latex, text, va=align, size=11, bbox=backing, zorder=2))
