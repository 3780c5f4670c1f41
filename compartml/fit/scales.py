"""Finds the order of magnitude of each estimate, so that no result depends on its unit.

The search takes its scale from the value in the spec. With `beta = 0.001` there and a best value
of 5e-10, it cannot tell that value from zero. So after a search, an estimate that has ended far
from its scale is tried at each power of ten, and the search is run again around the best of them.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from compartml.fit.likelihood import LikelihoodPoint
from compartml.fit.search import SAME_OPTIMUM, OptimumSearch
from compartml.fit.unknowns import Unknown

# How many powers of ten are tried on each side.
_DECADES = 24
# A size is out of scale if the estimate and its standard error are both below this share of it, or
# if it and the estimate are both below this share of the error.
_TOO_SMALL = 1e-2
# This many standard errors away, the log-likelihood should have fallen by about half their square.
_ERRORS = 3
# With less than this root of the information, the likelihood hardly changes over a factor of ten.
_FLAT = 0.1


def rescaled(search: OptimumSearch, best: LikelihoodPoint) -> list[Unknown] | None:
    """Gives the unknowns again, to start at `best` and with sizes that suit it.

    It gives None if their sizes suit it already.
    """
    values = [float(each.value(at)) for each, at in zip(search.unknowns, best.x, strict=True)]
    sizes: dict[int, float] = {}
    for at, unknown in enumerate(search.unknowns):
        may_be_zero = unknown.low <= 0 <= unknown.high
        is_near_zero = may_be_zero and abs(values[at]) < _TOO_SMALL * unknown.size
        information = float(np.linalg.norm(best.root[:, at]))
        error = math.hypot(unknown.scale, values[at]) / information if information else math.inf
        is_flat = information < _FLAT
        is_at_reach = abs(values[at]) > unknown.reach / 2
        if is_near_zero or is_flat or is_at_reach:
            better = _best_power_of_ten(search, best, values, at, is_flat or is_at_reach)
            if better is not None:
                values[at], sizes[at] = better, abs(better)
                break
        natural = max(abs(values[at]), error)
        if is_near_zero and natural < _TOO_SMALL * unknown.size:
            sizes[at] = natural
        elif max(abs(values[at]), unknown.size) < _TOO_SMALL * error:
            # Rounding can give a tiny derivative where there is none, so the error is tested.
            further = values[at] + math.copysign(_ERRORS * error, values[at])
            if unknown.low < further < unknown.high:
                cost = search.likelihood.cost_of([*values[:at], further, *values[at + 1 :]])
                if 1 < cost - best.cost < _ERRORS**4:
                    sizes[at] = error
    if all(size == search.unknowns[at].size for at, size in sizes.items()):
        return None
    return [
        replace(unknown, start=values[at], size=sizes.get(at, unknown.size))
        for at, unknown in enumerate(search.unknowns)
    ]


def _best_power_of_ten(
    search: OptimumSearch, best: LikelihoodPoint, values: list[float], at: int, looks_higher: bool
) -> float | None:
    """A value for one unknown, with the others held, that fits clearly better than `best`."""
    unknown, found, least = search.unknowns[at], None, best.cost - SAME_OPTIMUM
    signs = [sign for sign, end in ((1, unknown.high), (-1, unknown.low)) if sign * end > 0]
    for sign in signs:
        for factor in (0.1, 10.0) if looks_higher else (0.1,):
            for power in range(1, _DECADES + 1):
                value = sign * unknown.size * factor**power
                if not unknown.low <= value <= unknown.high:
                    break
                cost = search.likelihood.cost_of([*values[:at], value, *values[at + 1 :]])
                if cost < least:
                    found, least = value, cost
                # Ever faster rates are ever slower to run, so stop once the fit gets worse.
                if factor > 1 and cost > least + 1:
                    break
    return found
