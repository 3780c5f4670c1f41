"""The prior of a parameter, written `~ normal(2, 1)`: the distributions, and the checks on it.

A prior says which values are plausible before any data are seen. It is cut to the parameter's
range, or to positive values if there is none. An argument may read other parameters, or other
entries of the same one, as in the random walk

    parameter b[w in week] = 0.3 ~ lognormal(if w == 1 then 0.3 else b[w - 1], 0.1)

The entries then have an order in which each can be drawn given those before it. explore/ draws
them; this module needs no scipy.
"""

from __future__ import annotations

import graphlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from compartml import limits
from compartml.diagnostics import Findings, fault
from compartml.expr.evaluation import Array
from compartml.expr.tree import ZERO, Expr, Ref, map_children, substitute, walk
from compartml.graph import reachable
from compartml.model.definition import Definition
from compartml.model.names import entry_name
from compartml.model.parts import Prior, Quantity
from compartml.model.transforms.expand import flat_name, fold, instances
from compartml.model.values import Values, uses

# A normal prior has next to nothing further than this many standard deviations from its mean.
_REACH_OF_A_NORMAL = 4.75


@dataclass(frozen=True)
class DistributionForm:
    """How a distribution is written. The functions take its arguments, as numbers or arrays."""

    arguments: tuple[str, ...]
    # What its arguments must satisfy, in words and as a test.
    condition: str
    is_valid: Callable[..., Array]
    # The lowest and the highest value that it can give.
    support: Callable[..., tuple[Array, Array]] = lambda *_: (0.0, math.inf)


def _are_positive(first: Array, second: Array) -> Array:
    return (first > 0) & (second > 0)


DISTRIBUTIONS = {
    "uniform": DistributionForm(("low", "high"), "low < high", np.less, lambda a, b: (a, b)),
    "loguniform": DistributionForm(
        ("low", "high"), "0 < low < high", lambda a, b: (a > 0) & (a < b), lambda a, b: (a, b)
    ),
    "triangular": DistributionForm(
        ("low", "mode", "high"),
        "low <= mode <= high, and low < high",
        lambda a, mode, b: (a <= mode) & (mode <= b) & (a < b),
        lambda a, _, b: (a, b),
    ),
    "normal": DistributionForm(
        ("mean", "sd"),
        "sd > 0",
        lambda _, sd: sd > 0,
        lambda mean, sd: (mean - _REACH_OF_A_NORMAL * sd, mean + _REACH_OF_A_NORMAL * sd),
    ),
    "lognormal": DistributionForm(
        ("median", "sd of the logarithm"), "both to be above 0", _are_positive
    ),
    "gamma": DistributionForm(("mean", "sd"), "both to be above 0", _are_positive),
    "beta": DistributionForm(("a", "b"), "both to be above 0", _are_positive, lambda *_: (0, 1)),
    "exponential": DistributionForm(("mean",), "mean > 0", lambda mean: mean > 0),
}


def requirement(family: str) -> str:
    """Such as "normal(mean, sd) needs sd > 0"."""
    form = DISTRIBUTIONS[family]
    return f"{family}({', '.join(form.arguments)}) needs {form.condition}"


def cut_of(parameter: Quantity) -> tuple[Expr | None, Expr | None]:
    """The ends to which the parameter's prior is cut. None is open."""
    return (parameter.low, parameter.high) if parameter.ends else (ZERO, None)


@dataclass(frozen=True)
class EntryPrior:
    """The prior of one entry. Its expressions read nothing but entries of parameters."""

    # Such as "b[2]", and the same as a name and a position in the flattened array.
    label: str
    name: str
    position: int
    family: str
    arguments: tuple[Expr, ...]
    low: Expr | None
    high: Expr | None

    @property
    def reads(self) -> list[Ref]:
        parts = [part for part in (*self.arguments, self.low, self.high) if part is not None]
        return [node for part in parts for node in walk(part) if isinstance(node, Ref)]


def entry_priors(definition: Definition, parameter: Quantity, prior: Prior) -> Iterator[EntryPrior]:
    def without_lets(expr: Expr) -> Expr:
        if isinstance(expr, Ref) and expr.name in definition.lets:
            return without_lets(fold(definition.body(expr), definition))
        return map_children(expr, without_lets)

    entries = zip(parameter.entry_names, instances(parameter.variables), strict=True)
    for position, (label, at) in enumerate(entries):
        *arguments, low, high = (
            part and without_lets(fold(substitute(part, at), definition))
            for part in (*prior.arguments, *cut_of(parameter))
        )
        given = tuple(argument for argument in arguments if argument is not None)
        yield EntryPrior(label, parameter.name, position, prior.family, given, low, high)


def needs_of(definition: Definition, entries: Collection[EntryPrior]) -> dict[str, list[str]]:
    """For each entry, by label, those of `entries` that must be drawn before it."""
    labels: dict[str, list[str]] = {}
    for entry in entries:
        labels.setdefault(entry.name, []).append(entry.label)
    drawn = {entry.label for entry in entries}

    def behind(ref: Ref) -> list[str]:
        if flat_name(ref, definition) in drawn:
            return [flat_name(ref, definition)]
        # A parameter that is written from others needs every entry of them.
        sources = reachable(uses(definition, ref.name), lambda name: uses(definition, name))
        return [label for name in sources for label in labels.get(name, ())]

    return {e.label: [label for ref in e.reads for label in behind(ref)] for e in entries}


def in_drawing_order(definition: Definition, entries: Collection[EntryPrior]) -> list[EntryPrior]:
    by_label = {entry.label: entry for entry in entries}
    try:
        order = list(graphlib.TopologicalSorter(needs_of(definition, entries)).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        place = definition.parameters[by_label[circle[0]].name].place
        message = f"the prior of {circle[0]} rests on itself: {' needs '.join(circle)}"
        hint = "let each prior, and its range, read only values that can be drawn before it"
        raise fault("E309", place, message, hint) from None
    return [by_label[label] for label in order]


def priors_in(definition: Definition) -> Mapping[str, Prior]:
    return {name: each.prior for name, each in definition.parameters.items() if each.prior}


def check_priors(values: Values, skipped: Collection[str], findings: Findings) -> None:
    """`skipped` are the names whose values are missing or already known to be wrong."""
    definition, priors = values.definition, priors_in(values.definition)
    errors_before, entries = findings.error_count, 0
    for name, prior in priors.items():
        parameter = definition.parameters[name]
        entries += parameter.size
        read = set().union(*map(definition.inputs, prior.arguments))
        if entries > limits.PRIORS:
            message = f"more than {limits.PRIORS:,} values have priors"
            findings.add("E104", prior.place, message, "write the entries from a few parameters")
            return
        if not read <= definition.parameters.keys():
            message = f"the prior of '{name}' depends on time or a compartment"
            hint = "write its arguments from numbers and other parameters"
            findings.add("E309", prior.place, message, hint)
        elif read.isdisjoint(skipped):
            _check_arguments(values, parameter, prior, findings)
    if findings.error_count == errors_before:
        with findings.collecting():
            in_drawing_order(definition, all_entry_priors(definition))


def all_entry_priors(definition: Definition) -> list[EntryPrior]:
    return [
        entry
        for name, prior in priors_in(definition).items()
        for entry in entry_priors(definition, definition.parameters[name], prior)
    ]


def _check_arguments(values: Values, parameter: Quantity, prior: Prior, findings: Findings) -> None:
    """Judges the prior with the values that the spec gives to whatever it reads."""
    form = DISTRIBUTIONS[prior.family]
    arguments = [values.of(argument, parameter.variables) for argument in prior.arguments]

    def first_of(is_wrong: np.ndarray) -> tuple[str, str]:
        """The name of the first such entry, and its distribution in numbers."""
        at = tuple(np.argwhere(is_wrong)[0])
        levels = (index.levels[i] for index, i in zip(parameter.indices, at, strict=True))
        numbers = ", ".join(f"{argument[at]:g}" for argument in arguments)
        return entry_name(parameter.name, levels), f"{prior.family}({numbers})"

    is_invalid = ~(np.isfinite(arguments).all(axis=0) & form.is_valid(*arguments))
    if is_invalid.any():
        entry, call = first_of(is_invalid)
        hint = requirement(prior.family)
        if any(parameter.name in values.definition.inputs(each) for each in prior.arguments):
            hint += "; an entry beyond the end of an index reads as 0, so start a walk with `if`"
        findings.add("E309", prior.place, f"the prior of {entry} cannot be {call}", hint)
        return
    low, high = values.bounds(parameter.name) if parameter.ends else (0.0, math.inf)
    least, most = form.support(*arguments)
    is_outside = np.broadcast_to((most <= low) | (least >= high), parameter.shape)
    hint = "a prior is cut to positive values, unless you give a range such as `in -5..5`"
    if is_outside.any():
        entry, call = first_of(is_outside)
        where = "outside its range" if parameter.ends else "below zero"
        hint = "change the prior, or widen the range" if parameter.ends else hint
        findings.add("E309", prior.place, f"the prior of {entry}, {call}, lies {where}", hint)
    elif not parameter.ends and (values[parameter.name] < 0).any():
        entry, _ = first_of(values[parameter.name] < 0)
        findings.add("E309", prior.place, f"{entry} is negative, which its prior rules out", hint)
