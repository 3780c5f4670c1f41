"""Chooses what a bifurcation diagram varies, if the user does not."""

from __future__ import annotations

import numpy as np

from compartml.analysis import Results, main_threshold, require_equilibria
from compartml.errors import InputError
from compartml.explore.axes import Axis


def default_axis(base: Results) -> Axis:
    """The parameter that R0 answers to most, from well below R0 = 1 to above it.

    The range takes in the spec's own value too, unless that is far from R0 = 1.
    """
    require_equilibria(base)
    main = main_threshold(base)
    if main is None:
        raise InputError(
            "no parameter was found that takes R0 through 1",
            "choose one, as in --vary beta=0.1..0.5",
        )
    parameter, critical = main
    low = max(min(critical / 4, parameter.number), critical / 20)
    high = max(critical * 2, min(parameter.number * 1.2, critical * 6))
    is_varied = ~np.isnan(parameter.value)
    lowest, highest = base.declared.bounds(parameter.name)
    ends = (
        max(float(f"{low:.2g}"), lowest[is_varied].item()),
        min(float(f"{high:.2g}"), highest[is_varied].item()),
    )
    return Axis(parameter.label, parameter.name, np.where(is_varied, 1.0, np.nan), ends, True)
