"""Turns differential equations into flows, so that the rest of the package knows only flows.

    S' = -beta*S*I                           S -> I at beta*S*I
    I' = beta*S*I - (gamma + mu)*I   gives   I -> R at gamma*I
    R' = gamma*I                             I ->   at mu*I

pieces.py cuts each term into pieces of the form coefficient * core, where only the core holds
compartments. pairing.py matches the losses and gains that have the same core. A gain with no
partner becomes an inflow, and a loss with none an outflow.

The flows always add up to the equations. Pairing can fail, as when one rate is written in two
ways that multiplying out does not make alike. The movement is then an outflow and an inflow.

A term marked by infection(...) or transition(...) gives its role to the flows made from it.
A marked loss passes its role on to the gains that it pairs with.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from fractions import Fraction
from typing import NamedTuple

from compartml.diagnostics import fault
from compartml.expr.tree import (
    Expr,
    Ref,
    Var,
    add,
    free_variables,
    guarded,
    mul,
    neg,
    split_sum,
    substitute,
)
from compartml.model.definition import Definition
from compartml.model.parts import Flow
from compartml.model.read.marks import Marks
from compartml.model.read.pairing import PairedPiece, pair
from compartml.model.read.pieces import Equation, EquationTerm, TermPiece, comparison_key, pieces_of


class _FlowEnds(NamedTuple):
    """Where a flow comes from and goes to. An inflow has no source, and an outflow no target."""

    sources: tuple[Ref, ...]
    target: Ref | None


def split_equations(equations: list[Equation], definition: Definition, marks: Marks) -> list[Flow]:
    """The flows that add up to these equations, in the order of their lines."""
    groups = _pieces_by_core(equations, definition, marks)
    # Where two gains compete for one loss, a counter that no equation reads gives way.
    read = set().union(*(definition.inputs(equation.value) for equation in equations))
    paired = []
    for pieces in groups:
        counters_last = sorted(pieces, key=lambda piece: piece.compartment.name not in read)
        paired += pair(counters_last, definition)
    _require_infected_gain([piece for _, piece in paired])
    flows: list[Flow] = []
    for route, pieces in _by_route(paired, definition).items():
        flows += _flows(route, pieces)
    return sorted(flows, key=lambda flow: flow.place.line)


def _pieces_by_core(
    equations: list[Equation], definition: Definition, marks: Marks
) -> list[list[TermPiece]]:
    """Groups the pieces that may pair: they have one core, and run over the same levels."""
    groups: dict[Hashable, list[TermPiece]] = defaultdict(list)
    for equation in _with_common_variables(equations):
        levels = (frozenset(free_variables(equation.target)), equation.conditions)
        for term in _terms(equation, marks):
            for piece in pieces_of(term, definition):
                groups[levels, comparison_key(piece.core)].append(piece)
    return list(groups.values())


def _with_common_variables(equations: list[Equation]) -> Iterable[Equation]:
    """Gives `S[a]'` and `I[b]'` the same variable, so that their terms can match."""
    # By the name of an index, and by which use of it this is: x[a, b] may run over age twice.
    shared: dict[tuple[str, int], Var] = {}
    for equation in equations:
        uses: Counter[str] = Counter()
        renamed: dict[Var, Expr] = {}
        for variable in free_variables(equation.target):
            uses[variable.index.name] += 1
            key = (variable.index.name, uses[variable.index.name])
            if key not in shared:
                is_taken = variable in shared.values()
                shared[key] = Var(variable.name + "'", variable.index) if is_taken else variable
            renamed[variable] = shared[key]
        subscripts = tuple(substitute(each, renamed) for each in equation.target.subscripts)
        conditions = tuple(substitute(each, renamed) for each in equation.conditions)
        value = substitute(equation.value, renamed)
        yield Equation(Ref(equation.target.name, subscripts), value, conditions, equation.place)


def _terms(equation: Equation, marks: Marks) -> Iterable[EquationTerm]:
    """The terms of the right side. What one infection(...) holds stays one term."""
    for role, part in marks.parts(equation.value, equation.place):
        exprs = [part] if role == "infection" else split_sum(part)
        for expr in exprs:
            yield EquationTerm(equation, expr, role)


def _require_infected_gain(pieces: list[TermPiece]) -> None:
    """A mark on a loss that pairs with nothing would have no effect on R0."""
    marked = [piece for piece in pieces if piece.role == "infection"]
    if marked and all(piece.sign < 0 for piece in marked):
        message = "infection(...) marks a loss here, and no other equation gains the same term"
        hint = "mark the term in the equation of the compartment that the newly infected enter"
        raise fault("E308", marked[0].term.equation.place, message, hint)


def _by_route(
    paired: list[PairedPiece], definition: Definition
) -> dict[_FlowEnds, list[TermPiece]]:
    """A gain enters its compartment, and a loss leaves it unless it only corrects a gain."""
    gains = [each for each in paired if each.piece.sign > 0]
    inflows = {piece.term for sources, piece in gains if not sources}
    infections = {piece.term for _, piece in gains if piece.term.role == "infection"}
    routes: dict[_FlowEnds, list[TermPiece]] = defaultdict(list)
    for sources, piece in paired:
        # In mu*(N - p*I) the second part is births that do not happen, not an exit.
        corrects_inflow = piece.term in inflows and not piece.reads_own_compartment(definition)
        # The whole of infection(r*y - s*y) is new infection.
        if piece.sign > 0 or corrects_inflow or piece.term in infections:
            routes[_FlowEnds(sources, piece.compartment)].append(piece)
        else:
            routes[_FlowEnds((piece.compartment,), None)].append(piece)
    return routes


def _flows(route: _FlowEnds, pieces: list[TermPiece]) -> Iterable[Flow]:
    """A flow for each term that has pieces on this route."""
    sources = tuple((Fraction(1), source) for source in route.sources)
    targets = ((Fraction(1), route.target),) if route.target else ()
    for term, role in dict.fromkeys((piece.term, piece.role) for piece in pieces):
        own = [piece for piece in pieces if piece.term is term and piece.role == role]
        equation = term.equation
        yield Flow(
            None,
            sources,
            targets,
            guarded(equation.conditions, _rate(term, own, is_outflow=not targets)),
            free_variables(equation.target),
            equation.place,
            role if targets else None,
            from_equation=True,
        )


def _rate(term: EquationTerm, pieces: list[TermPiece], is_outflow: bool) -> Expr:
    """The total of these pieces of a term. If they are all of it, it stays as it was written."""
    if len(pieces) == term.piece_count:
        # mul cancels the two minus signs.
        return mul(neg(term.expr)) if is_outflow else term.expr
    if is_outflow:
        return add(*(piece.size for piece in pieces))
    return add(*(piece.size if piece.sign > 0 else neg(piece.size) for piece in pieces))
