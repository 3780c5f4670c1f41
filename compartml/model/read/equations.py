"""Splits equations into flows, pairing what leaves one compartment with what enters another.

Each term becomes pieces of the form coefficient * core, where only the core holds
compartments. Pieces with one core are paired by their coefficients, as polynomials, so that
-beta*S*I pairs with p*beta*S*I and (1 - p)*beta*S*I together.

A term marked by infection(...) or transition(...) gives its role to the flows made from it.
A marked loss passes its role on to the gains that it pairs with.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeGuard

from compartml.diagnostics import Place, fault
from compartml.expr.tree import (
    ONE,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Var,
    add,
    free_variables,
    guarded,
    is_op,
    mul,
    neg,
    product,
    split_product,
    split_sum,
    substitute,
)
from compartml.model.definition import Definition
from compartml.model.parts import Flow, Role
from compartml.model.read.marks import Marks

_MOST_TERMS = 200

Factors = tuple[int, list[Expr], list[Expr]]
Polynomial = dict[Hashable, tuple[Fraction, Expr]]


@dataclass(frozen=True)
class Equation:
    target: Ref
    value: Expr
    conditions: tuple[Expr, ...]
    place: Place

    def overlaps(self, other: Equation) -> bool:
        """Whether both give the derivative of one entry. Filters are trusted to keep apart."""
        if self.target.name != other.target.name or self.conditions or other.conditions:
            return False
        pairs = zip(self.target.subscripts, other.target.subscripts, strict=True)
        return not any(isinstance(a, Num) and isinstance(b, Num) and a != b for a, b in pairs)


@dataclass(eq=False)
class _Term:
    equation: Equation
    expr: Expr
    role: Role | None = None
    pieces: int = 0


@dataclass(eq=False)
class _Piece:
    term: _Term
    sign: int
    coefficient: Expr
    core: Expr
    polynomial: Polynomial
    role: Role | None = None

    @property
    def owner(self) -> Ref:
        return self.term.equation.target

    @property
    def size(self) -> Expr:
        return mul(self.coefficient, self.core)

    def needs_owner(self, definition: Definition) -> bool:
        return self.owner.name in definition.inputs(self.core)


def split_equations(equations: list[Equation], definition: Definition, marks: Marks) -> list[Flow]:
    groups: dict[Hashable, list[_Piece]] = defaultdict(list)
    for equation in _with_common_variables(equations):
        domain = (frozenset(free_variables(equation.target)), equation.conditions)
        for term in _terms(equation, marks):
            for piece in _pieces(term, definition):
                groups[domain, _key(piece.core)].append(piece)
    # Where two gains compete for one loss, a compartment that only counts gives way.
    read = set().union(*(definition.inputs(equation.value) for equation in equations))
    paired = [
        pair
        for pieces in groups.values()
        for pair in _pair(
            sorted(pieces, key=lambda piece: piece.owner.name not in read), definition
        )
    ]
    entering = {piece.term for sources, piece in paired if piece.sign > 0 and not sources}
    infecting = {p.term for _, p in paired if p.sign > 0 and p.term.role == "infection"}
    routes: dict[tuple[tuple[Ref, ...], Ref | None], list[_Piece]] = defaultdict(list)
    for sources, piece in paired:
        # In mu*(N - p*I) the second part is births that do not happen, not an exit.
        is_gain = piece.sign > 0 or (piece.term in entering and not piece.needs_owner(definition))
        # The whole of infection(r*y - s*y) is new infection.
        is_gain = is_gain or piece.term in infecting
        routes[(sources, piece.owner) if is_gain else ((piece.owner,), None)].append(piece)
    flows = [flow for route, pieces in routes.items() for flow in _flows(*route, pieces)]
    _require_infected_gain([piece for _, piece in paired])
    return sorted(flows, key=lambda flow: flow.place.line)


def _terms(equation: Equation, marks: Marks) -> Iterable[_Term]:
    for role, part in marks.parts(equation.value, equation.place):
        for expr in [part] if role == "infection" else split_sum(part):
            yield _Term(equation, expr, role)


def _require_infected_gain(pieces: list[_Piece]) -> None:
    """A mark on a loss that pairs with nothing would have no effect on R0."""
    marked = [piece for piece in pieces if piece.role == "infection"]
    if marked and all(piece.sign < 0 for piece in marked):
        message = "infection(...) marks a loss here, and no other equation gains the same term"
        hint = "mark the term in the equation of the compartment that the newly infected enter"
        raise fault("E308", marked[0].term.equation.place, message, hint)


def _with_role(gain: _Piece, losses: list[_Piece]) -> _Piece:
    """The gain, with its own role or else that of the losses that it pairs with."""
    roles = {loss.role for loss in losses if loss.polynomial.keys() & gain.polynomial.keys()}
    # Any loss is a transition to the compartment that it leaves, so that mark contradicts none.
    is_contradicted = gain.role == "transition" and roles == {"infection"}
    if roles <= {None} or (gain.role and not is_contradicted):
        return gain
    if gain.role is None and len(roles) == 1:
        return replace(gain, role=roles.pop())
    message = "a term here is marked differently where it leaves another compartment"
    hint = "mark it in this equation only"
    raise fault("E308", gain.term.equation.place, message, hint)


def _with_common_variables(equations: list[Equation]) -> Iterable[Equation]:
    """Gives `S[a]'` and `I[b]'` the same variable, so that their terms can match."""
    first: dict[tuple[str, int], Var] = {}
    for equation in equations:
        seen: Counter[str] = Counter()
        common: dict[Var, Expr] = {}
        for variable in free_variables(equation.target):
            seen[variable.index.name] += 1
            key = (variable.index.name, seen[variable.index.name])
            if key not in first:
                taken = variable in first.values()
                first[key] = Var(variable.name + "'", variable.index) if taken else variable
            common[variable] = first[key]
        target = Ref(
            equation.target.name, tuple(substitute(s, common) for s in equation.target.subscripts)
        )
        conditions = tuple(substitute(condition, common) for condition in equation.conditions)
        yield Equation(target, substitute(equation.value, common), conditions, equation.place)


def _key(expr: Expr) -> Hashable:
    """Equal for expressions that differ only in the order of terms and factors."""
    if is_op(expr, "+"):
        return "+", frozenset(Counter(map(_key, split_sum(expr))).items())
    if is_op(expr, "*", "/", "neg"):
        sign, above, below = split_product(expr)
        powers = Counter(_key(factor) for factor in above if factor != ONE)
        powers.subtract(map(_key, below))
        return sign, frozenset(item for item in powers.items() if item[1])
    return (expr.op, *map(_key, expr.args)) if isinstance(expr, Op) else expr


def _distribute(expr: Expr, definition: Definition, owner: Ref | None) -> list[Factors]:
    """Multiplies out the sums that hold compartments or, with no `owner`, all sums."""

    def opened(factor: Expr) -> Factors:
        if isinstance(factor, Ref) and factor.name in definition.lets and wanted(factor):
            return flattened(definition.body(factor))
        return 1, [factor], []

    def wanted(factor: Expr) -> bool:
        return owner is None or definition.uses_state(factor)

    def flattened(inner: Expr) -> Factors:
        sign, upper, lower = split_product(inner)
        above, below = [], []
        for factor, flipped in [(f, False) for f in upper] + [(f, True) for f in lower]:
            inner_sign, top, bottom = opened(factor)
            sign *= inner_sign
            above += bottom if flipped else top
            below += top if flipped else bottom
        return sign, above, below

    sign, above, below = flattened(expr)
    varying = sum(map(definition.uses_state, above))
    options = []
    for factor in above:
        terms = split_sum(factor) if is_op(factor, "+") and wanted(factor) else []
        if not terms or (owner and _stays_whole(terms, varying > 1, owner, definition)):
            options.append([(1, [factor], list[Expr]())])
        else:
            options.append([p for term in terms for p in _distribute(term, definition, owner)])
    combinations = list(itertools.islice(itertools.product(*options), _MOST_TERMS + 1))
    if len(combinations) > _MOST_TERMS:
        return [(sign, above, below)]
    return [
        (
            sign * (-1) ** sum(part[0] < 0 for part in parts),
            [factor for part in parts for factor in part[1]],
            below + [factor for part in parts for factor in part[2]],
        )
        for parts in combinations
    ]


def _stays_whole(terms: list[Expr], nonlinear: bool, owner: Ref, definition: Definition) -> bool:
    """Whether a sum is one quantity: the 1 - I of an incidence, or the total in births."""
    signs = [(split_product(term)[0], definition.uses_state(term)) for term in terms]
    if nonlinear:
        # N - I - R is the rest of a total, whether N is a parameter or a compartment.
        bare = [
            term for term in terms if isinstance(term.args[0] if is_op(term, "neg") else term, Ref)
        ]
        is_rest = bare == terms and sorted(signs) == [(-1, True)] * (len(terms) - 1) + [(1, True)]
        return is_rest or ((1, False) in signs and (1, True) not in signs)
    return owner in terms and all(isinstance(term, Ref) for term in terms)


def _pieces(term: _Term, definition: Definition) -> list[_Piece]:
    pieces = []
    for sign, above, below in _distribute(term.expr, definition, term.equation.target):
        core = _part(above, below, definition.uses_state)
        coefficient = _part(above, below, lambda factor: not definition.uses_state(factor))
        if coefficient != ZERO:
            polynomial = _polynomial(coefficient, definition)
            pieces.append(_Piece(term, sign, coefficient, core, polynomial, term.role))
    term.pieces = len(pieces)
    return pieces


def _part(above: list[Expr], below: list[Expr], wanted: Callable[[Expr], bool]) -> Expr:
    return product(filter(wanted, above), filter(wanted, below))


def _polynomial(coefficient: Expr, definition: Definition) -> Polynomial:
    monomials = []
    for sign, above, below in _distribute(coefficient, definition, None):
        amount = Fraction(sign)
        for factor, power in [(f, 1) for f in above] + [(f, -1) for f in below]:
            amount *= factor.value**power if _is_amount(factor) else 1
        rest = _part(above, below, lambda factor: not _is_amount(factor))
        monomials.append({_key(Op("*", (rest,))): (amount, rest)})
    return _total(monomials)


def _is_amount(factor: Expr) -> TypeGuard[Num]:
    return isinstance(factor, Num) and factor != ZERO


def _total(added: Iterable[Polynomial], removed: Iterable[Polynomial] = ()) -> Polynomial:
    total: Polynomial = {}
    for sign, polynomials in ((1, added), (-1, removed)):
        for polynomial in polynomials:
            for key, (amount, monomial) in polynomial.items():
                total[key] = (total.get(key, (0,))[0] + sign * amount, monomial)
    return {key: entry for key, entry in total.items() if entry[0]}


def _pair(pieces: list[_Piece], definition: Definition) -> Iterable[tuple[tuple[Ref, ...], _Piece]]:
    """Each gain with its sources, then whatever is left, with none."""
    gains = [piece for piece in pieces if piece.sign > 0]
    losses = [piece for piece in pieces if piece.sign < 0]
    for source in dict.fromkeys(piece.owner for piece in losses):
        own = [piece for piece in losses if piece.owner == source]
        if own and isinstance(own[0].core, Ref) and not own[0].needs_owner(definition):
            continue
        matched = _covered([gain for gain in gains if gain.owner != source], own)
        if not matched:
            continue
        moved = _total(gain.polynomial for gain in matched)
        spent = [piece for piece in own if piece.polynomial.keys() & moved.keys()]
        gains = [gain for gain in gains if gain not in matched]
        losses = [piece for piece in losses if piece not in spent]
        # V + T -> L: others lose the very same term, and nothing else gains it.
        partners = [
            piece
            for piece in losses
            if not gains
            and piece.owner != source
            and piece.needs_owner(definition)
            and not _total([piece.polynomial], [moved])
        ]
        losses = [piece for piece in losses if piece not in partners]
        sources = (source, *(partner.owner for partner in partners))
        yield from ((sources, _with_role(gain, spent)) for gain in matched)
        if rest := _total((piece.polynomial for piece in spent), [moved]):
            ordered = sorted(rest.values(), key=lambda entry: entry[0] < 0)
            coefficient = add(*(mul(Num(amount), monomial) for amount, monomial in ordered))
            term = _Term(spent[0].term.equation, ZERO)
            losses.append(_Piece(term, -1, coefficient, spent[0].core, rest))
    yield from (((), piece) for piece in gains + losses)


def _covered(gains: list[_Piece], losses: list[_Piece]) -> list[_Piece]:
    """The gains that together take no more of any monomial than the losses give."""
    available = _total(piece.polynomial for piece in losses)
    while gains:
        excess = {
            key
            for key, (amount, _) in _total(gain.polynomial for gain in gains).items()
            if amount > max(available.get(key, (0,))[0], 0)
        }
        if not excess:
            break
        culprit = next(gain for gain in reversed(gains) if gain.polynomial.keys() & excess)
        gains = [gain for gain in gains if gain is not culprit]
    return gains if _total(gain.polynomial for gain in gains).keys() & available.keys() else []


def _flows(sources: tuple[Ref, ...], target: Ref | None, pieces: list[_Piece]) -> Iterable[Flow]:
    """A flow for each term, in the term's own words if it was not split."""
    for term, role in dict.fromkeys((piece.term, piece.role) for piece in pieces):
        own = [piece for piece in pieces if piece.term is term and piece.role == role]
        if len(own) == term.pieces:
            rate = term.expr if target else mul(neg(term.expr))
        else:
            rate = add(*(neg(p.size) if target and p.sign < 0 else p.size for p in own))
        equation = term.equation
        yield Flow(
            None,
            tuple((Fraction(1), source) for source in sources),
            ((Fraction(1), target),) if target else (),
            guarded(equation.conditions, rate),
            free_variables(equation.target),
            equation.place,
            role if target else None,
            from_equation=True,
        )
