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
        return " + ".join(
            f"{write(Num(count))} " * (count != 1) + write(ref) for count, ref in members
        )

    return f"{side(flow.sources)} -> {side(flow.targets)}".strip()


def flow_text(flow: Flow, definition: Definition) -> str:
    name = f"{flow.name}: " if flow.name else ""
    return f"{name}{route_text(flow, definition)} at {SpecNotation(definition)(flow.rate)}"


def equations(definition: Definition) -> list[tuple[Ref, Expr]]:
    """For each compartment, a typical entry and its derivative, with the gains first."""
    found = []
    for compartment in definition.compartments.values():
        own = [
            (f, m, c)
            for f in definition.flows
            for m, c in f.changes.items()
            if m.name == compartment.name
        ]
        entry = Ref(compartment.name, _variables(compartment, [member for _, member, _ in own]))
        terms = [
            mul(Num(count), _events_at(entry, flow, member))
            for flow, member, count in sorted(own, key=lambda x: x[2] < 0)
        ]
        found.append((entry, add(*terms)))
    return found


def _variables(compartment: Quantity, members: list[Ref]) -> tuple[Var, ...]:
    """The letters that the spec itself uses for this compartment, if it has any."""
    for member in members:
        if (
            len(variables := free_variables(member)) == len(member.subscripts)
            and variables == member.subscripts
        ):
            return variables
    return tuple(Var(f"i{at + 1}", index) for at, index in enumerate(compartment.indices))


def _events_at(entry: Ref, flow: Flow, member: Ref) -> Expr:
    """How many events of a flow touch `entry` through `member`."""
    solved: dict[Var, Expr] = {}
    unsolved, conditions = [], list[Expr]()
    for own, position in zip(entry.subscripts, member.subscripts, strict=True):
        first, *rest = split_sum(position)
        if (
            isinstance(first, Var)
            and first not in solved
            and all(isinstance(term, Num) for term in rest)
        ):
            shift = sum(term.value for term in rest if isinstance(term, Num))
            solved[first] = sub(own, num(shift))
            conditions += [
                Op(">=", (solved[first], ZERO)),
                Op("<", (solved[first], num(len(first.index)))),
            ]
        else:
            unsolved.append((own, position))
    hidden = {
        v: Var(v.name + "'", v.index) if v in entry.subscripts else v
        for v in flow.variables
        if v not in solved
    }
    # A flow from p to q, seen from the side of q, reads best as one from q to p.
    spare = [v for v in solved if v not in entry.subscripts]
    hidden |= {
        v: spare.pop()
        for v in hidden
        if v in entry.subscripts and spare and spare[-1].index is v.index
    }
    renamed = {**solved, **hidden}
    conditions += [Op("==", (own, substitute(position, renamed))) for own, position in unsolved]
    guard, rate = split_guard(substitute(flow.rate, renamed))
    conditions += [] if guard is None else guard.args if is_op(guard, "and") else [guard]
    return summed(
        tuple(hidden.values()), guarded((c for c in conditions if not _always_holds(c)), rate)
    )


def _always_holds(condition: Expr) -> bool:
    if any(isinstance(node, Ref | Series) or node == TIME for node in walk(condition)):
        return False
    return bool(evaluate_over(condition, free_variables(condition), lambda _: 0.0).all())
