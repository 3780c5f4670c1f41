"""The records of a certificate, which are plain JSON data.

A number is a fraction as text. A form is an affine function, as a mapping from compartments to
coefficients with the key "1" for its constant: {"I": "-1", "1": "1"} is 1 - I. A bound is a form
that is not negative. Bounds are numbered in the order in which a proof comes to know them.
"""

import functools
import types
import typing
from collections.abc import Mapping
from typing import Literal, NotRequired, TypedDict, cast

from compartml.proof.checker.basics import require

Form = dict[str, str]
# A positive amount, times the product of the bounds with these numbers.
Term = tuple[str, list[int]]
# A positive amount, and the number of one of the step's forms.
Weighted = tuple[str, int]


class Inequality(TypedDict):
    """Shows p/q >= 0: sign*p is the sum of the terms `above`, and sign*q of those `below`."""

    sign: int
    above: list[Term]
    below: list[Term]


class State(TypedDict):
    """An exact state or, with a radius, a box and a guess at the inverse of the Jacobian."""

    state: dict[str, str]
    radius: str
    inverse: NotRequired[list[list[str]]]


class InvariantRegion(TypedDict):
    """`faces` has one inequality for each compartment, and then for each further bound."""

    bounds: list[Form]
    faces: list[Inequality]
    # That a counter never falls, where its coefficients do not show it.
    counters: NotRequired[dict[str, Inequality]]


class Growth(TypedDict):
    rate: str
    proof: Inequality


class AbsorbingBound(TypedDict):
    form: Form
    speed: str
    proof: Inequality


class Divisor(TypedDict):
    least: str
    proof: Inequality


class Absorption(TypedDict):
    growth: Growth | None
    bounds: list[AbsorbingBound]
    divisors: list[Divisor]


class LinearStep(TypedDict):
    rule: Literal["linear"]
    forms: list[Form]
    matrix: list[list[str]]


class ComparisonStep(TypedDict):
    rule: Literal["comparison"]
    forms: list[Form]
    matrix: list[list[str]]
    proofs: list[Inequality]


class LyapunovStep(TypedDict):
    rule: Literal["lyapunov"]
    weights: list[str]
    rate: str
    proof: Inequality


class SublinearStep(TypedDict):
    rule: Literal["sublinear"]
    forms: list[Form]
    levels: list[str]
    proofs: list[Inequality]


class PersistenceStep(TypedDict):
    rule: Literal["persistence"]
    steps: list[LinearStep | ComparisonStep]
    weights: list[str]


class Push(TypedDict):
    bound: int
    by: list[int]
    size: str
    proof: Inequality


class InteriorStep(TypedDict):
    rule: Literal["interior"]
    pushes: list[Push]


class VolterraStep(TypedDict):
    rule: Literal["volterra"]
    forms: list[Form]
    levels: list[str]
    logs: list[Weighted]
    quadratics: list[Weighted]
    # An amount, and the power of each form in a monomial.
    means: list[tuple[str, list[int]]]
    squares: list[Weighted]


class PlanarStep(TypedDict):
    """On a line no Dulac function is needed."""

    rule: Literal["planar"]
    factors: NotRequired[list[Form]]
    proof: NotRequired[Inequality]


class CompoundStep(TypedDict):
    rule: Literal["compound"]
    alone: int
    above: int
    below: int
    # The bounds `above` and `below`, written out for readers.
    ratio: list[Form]
    signs: list[int]
    margin: str
    proofs: list[Inequality]


Step = (
    LinearStep
    | ComparisonStep
    | LyapunovStep
    | SublinearStep
    | PersistenceStep
    | InteriorStep
    | VolterraStep
    | PlanarStep
    | CompoundStep
)


class Certificate(TypedDict, total=False):
    """Which parts it has depends on the theorem."""

    equilibrium: State
    # `equilibrium` is not at rest, and no other disease-free state will do.
    moves: Literal[True]
    # Another equilibrium, or a state at which the empty compartment `falls`.
    witness: State
    falls: str
    region: InvariantRegion
    absorption: Absorption
    steps: list[Step]


def read_certificate(data: object) -> Certificate:
    """Raises Rejected unless the data have the shape of a certificate."""
    require(_conforms(data, Certificate), "the certificate is malformed")
    return cast(Certificate, data)


_fields = functools.cache(typing.get_type_hints)


def _conforms(data: object, kind: object) -> bool:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if isinstance(kind, type) and typing.is_typeddict(kind):
        fields, required = _fields(kind), vars(kind)["__required_keys__"]
        return (
            isinstance(data, Mapping)
            and required <= data.keys() <= fields.keys()
            and all(_conforms(value, fields[key]) for key, value in data.items())
        )
    if origin in (typing.Union, types.UnionType):
        return any(_conforms(data, part) for part in parts)
    if origin is Literal:
        return any(type(data) is type(part) and data == part for part in parts)
    if origin is dict:
        return isinstance(data, Mapping) and all(_conforms(v, parts[1]) for v in data.values())
    if origin is list:
        return isinstance(data, list) and all(_conforms(item, parts[0]) for item in data)
    if origin is tuple:
        is_pair = isinstance(data, list | tuple) and len(data) == len(parts)
        return is_pair and all(map(_conforms, cast(list[object], data), parts))
    return type(data) is kind
