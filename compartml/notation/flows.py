"""Flows as a spec writes them, and the differential equations that they add up to."""

from __future__ import annotations

from fractions import Fraction

from compartml.expr.evaluation import evaluate_over
from compartml.expr.tree import (
    TIME,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Series,
    Var,
    add,
    free_variables,
    guarded,
    is_op,
    mul,
    num,
    split_guard,
    split_sum,
    sub,
    substitute,
    summed,
    walk,
)
from compartml.model.definition import Definition
from compartml.model.parts import Flow, Quantity
from compartml.notation.expressions import SpecNotation


def route_text(flow: Flow, definition: Definition) -> str:
    write = SpecNotation(definition)

    def side(members: tuple[tuple[Fraction, Ref], ...]) -> str:
        terms = []
        for count, ref in members:
            terms.append(write(ref) if count == 1 else f"{write(Num(count))} {write(ref)}")
        return " + ".join(terms)

    return f"{side(flow.sources)} -> {side(flow.targets)}".strip()


def flow_text(flow: Flow, definition: Definition) -> str:
    name = f"{flow.name}: " if flow.name else ""
    return f"{name}{route_text(flow, definition)} at {SpecNotation(definition)(flow.rate)}"


def equations(definition: Definition) -> list[tuple[Ref, Expr]]:
    """For each compartment, a typical entry and its derivative, with the gains first."""
    found = []
    for compartment in definition.compartments.values():
        changes = [
            (flow, member, count)
            for flow in definition.flows
            for member, count in flow.changes.items()
            if member.name == compartment.name
        ]
        entry = Ref(compartment.name, _variables(compartment, [member for _, member, _ in changes]))
        gains, losses = list[Expr](), list[Expr]()
        for flow, member, count in changes:
            terms = losses if count < 0 else gains
            terms.append(mul(Num(count), _rate_at(entry, flow, member)))
        found.append((entry, add(*gains, *losses)))
    return found


def _variables(compartment: Quantity, members: list[Ref]) -> tuple[Var, ...]:
    """The letters that the spec itself uses for this compartment, if it has any."""
    for member in members:
        variables = free_variables(member)
        if variables == member.subscripts:
            return variables
    return tuple(Var(f"i{at + 1}", index) for at, index in enumerate(compartment.indices))


def _rate_at(entry: Ref, flow: Flow, member: Ref) -> Expr:
    """The total rate at which a flow touches `entry` through `member`.

    For the flow `S[a] -> S[a + 1]`, the member S[a + 1] is the entry S[i] when a = i - 1. So the
    flow's variables are solved for where that is possible, and summed over where it is not.
    """
    solved: dict[Var, Expr] = {}
    unsolved, conditions = [], list[Expr]()
    for own, position in zip(entry.subscripts, member.subscripts, strict=True):
        first, *rest = split_sum(position)
        shifts = [term.value for term in rest if isinstance(term, Num)]
        if isinstance(first, Var) and first not in solved and len(shifts) == len(rest):
            solved[first] = sub(own, num(sum(shifts)))
            conditions.append(Op(">=", (solved[first], ZERO)))
            conditions.append(Op("<", (solved[first], num(len(first.index)))))
        else:
            unsolved.append((own, position))
    summed_over = _summation_variables(entry, flow, list(solved))
    renamed = {**solved, **summed_over}
    conditions += [Op("==", (own, substitute(position, renamed))) for own, position in unsolved]
    guard, rate = split_guard(substitute(flow.rate, renamed))
    if guard is not None:
        conditions += guard.args if is_op(guard, "and") else [guard]
    needed = [condition for condition in conditions if not _always_holds(condition)]
    return summed(tuple(summed_over.values()), guarded(needed, rate))


def _summation_variables(entry: Ref, flow: Flow, solved: list[Var]) -> dict[Var, Var]:
    """A letter for each of the flow's other variables, which differs from those of the entry."""
    spare = [variable for variable in solved if variable not in entry.subscripts]
    letters = {}
    for variable in flow.variables:
        if variable in solved:
            continue
        if variable not in entry.subscripts:
            letters[variable] = variable
        elif spare and spare[-1].index is variable.index:
            # A flow from p to q, seen from the side of q, reads best as one from q to p.
            letters[variable] = spare.pop()
        else:
            letters[variable] = Var(variable.name + "'", variable.index)
    return letters


def _always_holds(condition: Expr) -> bool:
    if any(isinstance(node, Ref | Series) or node == TIME for node in walk(condition)):
        return False
    return bool(evaluate_over(condition, free_variables(condition), lambda _: 0.0).all())
