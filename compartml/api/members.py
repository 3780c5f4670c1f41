"""The members of an ensemble: their values, and the job that runs them."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from compartml.api.state import ModelState, Time
from compartml.errors import CompartmlWarning, InputError
from compartml.explore.axes import bare_axis
from compartml.explore.ensemble import Job
from compartml.files.sets import read_sets
from compartml.native.choice import is_native, pays_for
from compartml.writing import guarding


class Sample(dict[str, np.ndarray]):
    """The values of each member, by name. `notes` go with them into an ensemble."""

    notes: Sequence[str] = ()


@dataclass(frozen=True)
class MemberValues:
    state: ModelState
    # For each name, an array with one value for each member.
    arrays: dict[str, np.ndarray]
    # The files that they were read from.
    tables: Sequence[Path] = ()
    # What `Model.sample` had to say when it drew them.
    notes: Sequence[str] = ()

    def job(
        self,
        until: Time,
        step: Time | None,
        outputs: list[str],
        tolerances: tuple[float, float | None],
        backend: str,
    ) -> Job:
        spec, definition = self.state.spec, self.state.definition
        axes = [bare_axis(spec, definition, label) for label in self.arrays]
        names = list(dict.fromkeys(outputs or definition.compartments))
        count = max(map(len, self.arrays.values()))
        native = is_native(backend, definition, pays_for(definition, count))
        times = self.state.output_times(until, step)
        return Job(spec, definition, axes, times, names, tolerances, native)


def read_members(state: ModelState, values: Mapping[str, ArrayLike] | str | Path) -> MemberValues:
    """From a mapping of arrays, a DataFrame, or the path of a table."""
    if isinstance(values, str | Path):
        names = [*state.definition.parameters, *state.definition.compartments]
        warn = functools.partial(warnings.warn, category=CompartmlWarning, stacklevel=2)
        with guarding() as tables:
            return MemberValues(state, read_sets(Path(values), names, warn), tables)
    notes = values.notes if isinstance(values, Sample) else ()
    return MemberValues(state, _checked_arrays(values), notes=notes)


def _checked_arrays(values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    hint = 'give one number for each member, as in {"beta": [0.2, 0.3], "gamma": [0.1, 0.1]}'
    try:
        arrays = {str(name): np.asarray(column, dtype=float) for name, column in values.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError("the members' values are not arrays of numbers", hint) from None
    have_one_shape = len({array.shape for array in arrays.values()}) == 1
    are_lists = all(array.ndim == 1 and array.size for array in arrays.values())
    if not (have_one_shape and are_lists):
        raise InputError("the members' values are not lists of one length", hint)
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            member = np.argmin(np.isfinite(array))
            raise InputError(f"{name} of member {member} is not a finite number", hint)
    return arrays
