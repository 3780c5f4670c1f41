"""The records of a certificate, which are plain JSON data.

A number is a fraction as text. A form is an affine function, as a mapping from compartments to
coefficients with the key "1" for its constant: {"I": "-1", "1": "1"} is 1 - I. A bound is a form
that is not negative. Bounds are numbered in the order in which a proof comes to know them.

The module that checks a record says what it must show. Stored certificates have these keys, so
none may be renamed.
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
    """Shows p/q >= 0: sign*p is the sum of the terms `above`, and sign*q of those `below`.

    With the bounds [I, 1 - I], the term ("2", [0, 1]) is 2*I*(1 - I).
    """

    sign: int
    above: list[Term]
    below: list[Term]
    # If a rate has a damping factor: the same for each corner that changes p/q (`damping.py`).
    corners: NotRequired[list["Inequality"]]


class State(TypedDict):
    """An exact state or, with a radius, a box and a guess at the inverse of the Jacobian."""

    state: dict[str, str]
    radius: str
    inverse: NotRequired[list[list[str]]]


class InvariantRegion(TypedDict):
    """The states at which no size and none of `bounds` is negative.

    `faces` shows that the flow points inwards. It has one inequality for each compartment, and then
    one for each further bound.
    """

    bounds: list[Form]
    faces: list[Inequality]
    # That a counter never falls, where its coefficients do not show it.
    counters: NotRequired[dict[str, Inequality]]


class Growth(TypedDict):
    """The grand total N obeys N' <= rate*(N + 1), so it cannot explode in a finite time."""

    rate: str
    proof: Inequality
    # A sum of all compartments, with positive weights, to use in place of the grand total.
    total: NotRequired[Form]


class AbsorbingBound(TypedDict):
    """While `form` is negative it rises at least at this speed, so it comes to be a bound."""

    form: Form
    speed: str
    proof: Inequality
    # The form is a population less a floor, and the speed is per member of that population.
    per_capita: NotRequired[Literal[True]]


class Divisor(TypedDict):
    """A factor d of a denominator has d/least >= 1, so it stays away from zero."""

    least: str
    proof: Inequality


class Absorption(TypedDict):
    """Every solution enters a bounded set on which the rates are smooth."""

    growth: Growth | None
    bounds: list[AbsorbingBound]
    divisors: list[Divisor]


class LinearStep(TypedDict):
    """The forms z obey z' = matrix*z, and so tend to zero."""

    rule: Literal["linear"]
    forms: list[Form]
    matrix: list[list[str]]


class ComparisonStep(TypedDict):
    """The forms z obey z' >= matrix*z, and so are not negative in the limit."""

    rule: Literal["comparison"]
    forms: list[Form]
    matrix: list[list[str]]
    proofs: list[Inequality]


class LyapunovStep(TypedDict):
    """The sum L of the infected, with these weights, obeys L' <= -rate*L."""

    rule: Literal["lyapunov"]
    weights: list[str]
    rate: str
    proof: Inequality
    # The compartments in L, if they are not the infected.
    compartments: NotRequired[list[str]]


class MajorantStep(TypedDict):
    """The compartments x obey x' <= matrix*x, under which their sum with these weights decays."""

    rule: Literal["majorant"]
    compartments: list[str]
    matrix: list[list[str]]
    weights: list[str]
    proofs: list[Inequality]


class BarrierStep(TypedDict):
    """While the form b is negative it obeys b' >= -rate*b, and so is not negative in the limit."""

    rule: Literal["barrier"]
    form: Form
    rate: str
    proof: Inequality


class SublinearStep(TypedDict):
    """The totals in `forms` help each other and saturate, and so tend to `levels`."""

    rule: Literal["sublinear"]
    forms: list[Form]
    levels: list[str]
    proofs: list[Inequality]


class PersistenceStep(TypedDict):
    """Without infection `steps` lead to one state, near which a weighted sum of cases grows."""

    rule: Literal["persistence"]
    steps: list[LinearStep | ComparisonStep]
    weights: list[str]


class RepulsionStep(TypedDict):
    """Without these compartments `steps` lead to one state, near which their weighted sum grows."""

    rule: Literal["repulsion"]
    compartments: list[str]
    steps: list["SettlingStep"]
    weights: list[str]


# The steps that hold on any compact invariant part of a limit set, and need no premise there.
SettlingStep = (
    LinearStep | ComparisonStep | LyapunovStep | MajorantStep | BarrierStep | SublinearStep
)


class Push(TypedDict):
    """On its face, a bound rises at least at `size` times the product of the bounds `by`."""

    bound: int
    by: list[int]
    size: str
    proof: Inequality


class InteriorStep(TypedDict):
    """The pushes keep the limit set off the faces of the region."""

    rule: Literal["interior"]
    pushes: list[Push]


class VolterraStep(TypedDict):
    """A Goh-Volterra function V of the forms g, whose equilibrium values g* are `levels`.

    V is the sum of the `logs`, each a multiple of g - g* log g, and of the `quadratics`, each a
    multiple of (g - g*)^2/2. Then -V' is the sum of the `means`, each a multiple of m - 1 for a
    monomial m in the g/g*, and of the `squares`, each a multiple of (g - g*)^2.
    """

    rule: Literal["volterra"]
    forms: list[Form]
    levels: list[str]
    logs: list[Weighted]
    quadratics: list[Weighted]
    # An amount, and the power of each form in a monomial.
    means: list[tuple[str, list[int]]]
    squares: list[Weighted]


class VolterraTerm(TypedDict):
    """One term of a scaled Goh-Volterra identity. `scaled_terms.py` gives each kind's formula."""

    kind: Literal["log", "linear", "quadratic", "square", "relation"]
    # Close to its exact amount, which the checker works out.
    amount: str
    # Two monomials in the scaled variables, each as a list of powers.
    of: list[int]
    times: list[int]


class ScaledVolterraStep(TypedDict):
    """A Goh-Volterra function for an equilibrium that may be irrational, or lie on a face.

    Its variables are the compartments, then `forms`, then the other factors of denominators.
    `means` are the monomials that are left in -V', each as a list of powers.
    """

    rule: Literal["scaled_volterra"]
    forms: list[Form]
    terms: list[VolterraTerm]
    means: list[list[int]]


class PlanarStep(TypedDict):
    """The Dulac function is 1 over the product of `factors`. On a line none is needed."""

    rule: Literal["planar"]
    factors: NotRequired[list[Form]]
    proof: NotRequired[Inequality]


class CompoundStep(TypedDict):
    """The diagonal matrix P of Li and Muldowney, which gives a measure of mean at most -margin.

    P has 1 at the position `alone`. Its other two entries are the ratio of the bounds numbered
    `above` and `below`. `signs` are those of the compound matrix, off its diagonal.
    """

    rule: Literal["compound"]
    alone: int
    above: int
    below: int
    # The bounds `above` and `below`, written out for readers.
    ratio: list[Form]
    signs: list[int]
    margin: str
    proofs: list[Inequality]
    # Amounts k of bounds g. Each k (log g)' has the mean zero, and is taken off the measure too.
    averages: NotRequired[list[tuple[str, int]]]


Step = (
    LinearStep
    | ComparisonStep
    | LyapunovStep
    | MajorantStep
    | BarrierStep
    | SublinearStep
    | PersistenceStep
    | RepulsionStep
    | InteriorStep
    | VolterraStep
    | ScaledVolterraStep
    | PlanarStep
    | CompoundStep
)


class Certificate(TypedDict, total=False):
    """The data of one proof or refutation. `conclusions` lists the parts that each kind has."""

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
    require(conforms(data, Certificate), "the certificate is malformed")
    return cast(Certificate, data)


_fields = functools.cache(typing.get_type_hints)


def conforms(data: object, kind: object) -> bool:
    """Whether JSON data have the type `kind`, which is one of the annotations above."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if isinstance(kind, type) and typing.is_typeddict(kind):
        fields, required = _fields(kind), vars(kind)["__required_keys__"]
        return (
            isinstance(data, Mapping)
            and required <= data.keys() <= fields.keys()
            and all(conforms(value, fields[key]) for key, value in data.items())
        )
    if origin in (typing.Union, types.UnionType):
        return any(conforms(data, part) for part in parts)
    if origin is Literal:
        return any(type(data) is type(part) and data == part for part in parts)
    if origin is dict:
        return isinstance(data, Mapping) and all(conforms(v, parts[1]) for v in data.values())
    if origin is list:
        return isinstance(data, list) and all(conforms(item, parts[0]) for item in data)
    if origin is tuple:
        is_pair = isinstance(data, list | tuple) and len(data) == len(parts)
        return is_pair and all(map(conforms, cast(list[object], data), parts))
    return type(data) is kind
