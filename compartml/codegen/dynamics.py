"""Writes the right-hand side and the analytic Jacobian, for scalar and for array models.

The derivative of the state is the stoichiometric matrix times the rates of the flows, so its
Jacobian is that matrix times the Jacobian of the rates. The latter comes from the chain rule, step
by step. With `let N = S + I + R` and the rate beta*S*I/N, the rate is differentiated by S, I and N,
and N by S, I and R.

A model with no strata gets plain arithmetic on floats, with the chain rule multiplied out. A
stratified one gets array code. Its Jacobian is left as the links from step to step, since
multiplying them out would couple every group to every other (see numerics/factored.py). A large
model with no strata gets both: arithmetic on floats, and a Jacobian of links.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from compartml.codegen.printer import PRODUCT, SUM, LoopDomain, Printer, is_plain, joined_terms
from compartml.codegen.program import Program, Stage, Step
from compartml.codegen.statements import body, domain_of, term_of, view
from compartml.expr.derivative import partial
from compartml.expr.tree import ZERO, Expr, Num, Ref, add, free_variables, is_op, mul, walk

# With more compartments, a dense Jacobian and stoichiometry cost more than the rest of a run.
MOST_DENSE_COMPARTMENTS = 120


@dataclass(frozen=True)
class Dynamics:
    """The bodies of the generated functions."""

    rhs: list[str]
    rates: list[str]
    rate_jacobian: list[str]
    stoichiometry: list[str]
    # Whether the two matrices are sparse, or else numpy arrays.
    is_sparse: bool = True


def dynamics_of(printer: Printer) -> Dynamics:
    if printer.program.is_stratified:
        return _array_dynamics(printer)
    if printer.program.definition.size > MOST_DENSE_COMPARTMENTS:
        return _large_scalar_dynamics(printer)
    return _scalar_dynamics(printer)


def derivatives_of(program: Program, step: Step) -> dict[Ref, Expr]:
    """The derivative of a step's terms by each value of the state that it reads."""
    whole = term_of(step)
    # Each term of a long total is differentiated only by what that term reads.
    by_ref: dict[Ref, list[Expr]] = {}
    for term in whole.args if is_op(whole, "+") else [whole]:
        for ref in dict.fromkeys(node for node in walk(term) if isinstance(node, Ref)):
            if program.stage(ref) == Stage.STATE:
                by_ref.setdefault(ref, []).append(partial(term, ref))
    derivatives = {ref: add(*parts) if parts[1:] else parts[0] for ref, parts in by_ref.items()}
    return {ref: derivative for ref, derivative in derivatives.items() if derivative != ZERO}


def _varying_steps(program: Program) -> list[Step]:
    """The steps that the rates need and that depend on the state, the rates included."""
    steps = program.steps_behind([flow.rate.name for flow in program.flows])
    return [step for step in steps if step.stage == Stage.STATE]


def _times(printer: Printer, count: Fraction, amount: Expr, domain: LoopDomain) -> str:
    return printer(mul(Num(count), amount), domain)


def _scalar_dynamics(printer: Printer) -> Dynamics:
    program, names = printer.program, printer.names
    states = list(program.definition.compartments)
    rates = [flow.rate.ref for flow in program.flows]
    terms: dict[str, list[str]] = {name: [] for name in states}
    counts = [[0.0] * len(rates) for _ in states]
    for column, flow in enumerate(program.flows):
        for member, count in flow.flow.changes.items():
            terms[member.name].append(_times(printer, count, flow.rate.ref, LoopDomain()))
            counts[states.index(member.name)][column] = float(count)
    rows = [f"    {joined_terms(terms[name])},  # {names(name)}" for name in states]
    matrix = [f"    [{', '.join(f'{count:.17g}' for count in row)}]," for row in counts]
    return Dynamics(
        [*body(printer, rates), "return np.array([", *rows, "])"],
        _scalar_rates(printer),
        _scalar_jacobian(printer, states),
        ["return np.array([", *matrix, "], dtype=float)"],
        is_sparse=False,
    )


def _scalar_rates(printer: Printer) -> list[str]:
    rates = [flow.rate.ref for flow in printer.program.flows]
    return [*body(printer, rates), f"return np.array([{', '.join(map(printer, rates))}])"]


def _inner_steps(program: Program) -> list[Step]:
    """The steps between the state and the rates, such as a total."""
    rates = {flow.rate.name for flow in program.flows}
    return [step for step in _varying_steps(program) if step.name not in rates]


def _large_scalar_dynamics(printer: Printer) -> Dynamics:
    """The places of the entries of both matrices are stored as arrays, and not written out."""
    program = printer.program
    inner, rates = _inner_steps(program), [flow.rate for flow in program.flows]
    states = list(program.definition.compartments)
    at = {name: at for at, name in enumerate([*states, *(step.name for step in inner + rates)])}
    printer.setup += [
        f"layout = Layout({len(states)})",
        f"layout.add(({len(states) + len(inner)},))",
        f"layout.add_rates(({len(rates)},))",
    ]

    def link(places: list[tuple[str, str]], values: str) -> str:
        """The code for entries with these values, each at the row and the column of two names."""
        if not places:
            return ""
        rows, columns = np.array([(at[row], at[column]) for row, column in places]).T
        return f"({printer.stored(rows)}, {printer.stored(columns)}, {values})"

    derivatives = {
        (step.name, ref.name): derivative
        for step in inner + rates
        for ref, derivative in derivatives_of(program, step).items()
    }
    counts = {
        (member.name, flow.rate.name): float(count)
        for flow in program.flows
        for member, count in flow.flow.changes.items()
    }
    stored_counts = printer.stored(np.array(list(counts.values())))
    return Dynamics(
        ["return stoichiometry() @ rates(t, y)"],
        _scalar_rates(printer),
        [
            *body(printer, derivatives.values()),
            "derivatives = np.array([",
            *(f"    {printer(derivative)}," for derivative in derivatives.values()),
            "], dtype=float)",
            f"return layout.rate_jacobian([{link(list(derivatives), 'derivatives')}])",
        ],
        [f"return layout.stoichiometry([{link(list(counts), stored_counts)}])"],
    )


def _scalar_jacobian(printer: Printer, states: list[str]) -> list[str]:
    """The chain rule, forwards: each step's derivative by each compartment that it depends on."""
    program = printer.program
    rows = {flow.rate.name: row for row, flow in enumerate(program.flows)}
    # For each name, the code of its derivative by each compartment.
    known: dict[str, dict[str, str]] = {name: {name: "1.0"} for name in states}
    lines, read = [], []
    for step in _varying_steps(program):
        terms: dict[str, list[str]] = {}
        for ref, derivative in derivatives_of(program, step).items():
            read.append(derivative)
            for state, inner in known[ref.name].items():
                if inner == "1.0":
                    term = printer(derivative, within=SUM)
                else:
                    outer = printer(derivative, within=PRODUCT)
                    term = inner if outer == "1.0" else f"{outer} * {inner}"
                terms.setdefault(state, []).append(term)
        known[step.name] = {}
        for state, parts in terms.items():
            code = joined_terms(parts)
            if step.name in rows:
                lines.append(f"derivatives[{rows[step.name]}, {states.index(state)}] = {code}")
            elif code == "1.0":
                known[step.name][state] = code
            else:
                name = known[step.name][state] = printer.names.fresh(f"d{step.name}_d{state}")
                lines.append(f"{name} = {code}")
    start = f"derivatives = np.zeros(({len(rows)}, {len(states)}))"
    return [*body(printer, read), start, *lines, "return without_empty_groups(derivatives)"]


def _array_dynamics(printer: Printer) -> Dynamics:
    program, names = printer.program, printer.names
    rates = [flow.rate for flow in program.flows]
    inner = _inner_steps(program)
    printer.setup.append(f"layout = Layout({program.definition.size})")
    for name in [*program.definition.compartments, *(step.name for step in inner)]:
        printer.setup.append(f"{names(name, 'at')} = layout.add({program.shape(name)})")
    for step in rates:
        domain = domain_of(printer, step)
        shape = f"{domain.listed[0]}.shape" if domain.listed else domain.shape
        printer.setup.append(f"{names(step.name, 'at')} = layout.add_rates({shape})")

    def at(ref: Ref, domain: LoopDomain) -> str:
        """The code for the positions of these entries in the layout."""
        return printer.entries(
            names(ref.name, "at"), program.shape(ref.name), ref.subscripts, domain
        )

    # A link is (the entries of a step, those of a value that it reads, the derivative by that).
    links, read = [], []
    for number, step in enumerate(inner + rates):
        domain = domain_of(printer, step)
        row = at(step.ref, domain) if number < len(inner) else names(step.name, "at")
        for ref, derivative in derivatives_of(program, step).items():
            read.append(derivative)
            links.append(f"    ({row}, {at(ref, domain)}, {printer(derivative, domain)}),")
    counts = []
    for flow in program.flows:
        column = names(flow.rate.name, "at")
        for member, count in flow.flow.changes.items():
            row = at(member, domain_of(printer, flow.rate))
            counts.append(f"    ({row}, {column}, {float(count)}),")
    listed = ", ".join(names(step.name) for step in rates)
    return Dynamics(
        _array_rhs(printer),
        [*body(printer, (step.ref for step in rates)), f"return layout.rates([{listed}])"],
        [*body(printer, read), "return layout.rate_jacobian([", *links, "])"],
        ["return layout.stoichiometry([", *counts, "])"],
    )


def _array_rhs(printer: Printer) -> list[str]:
    """Adds up, for each compartment, the flows that reach the same entries of it."""
    program = printer.program
    terms: dict[str, dict[Ref, list[str]]] = {name: {} for name in program.definition.compartments}
    for flow in program.flows:
        for member, count in flow.flow.changes.items():
            domain = LoopDomain(free_variables(member))
            terms[member.name].setdefault(member, []).append(
                _times(printer, count, flow.amounts[member], domain)
            )
    lines = body(printer, (amount for flow in program.flows for amount in flow.amounts.values()))
    lines.append(f"dy = np.zeros({program.definition.size})")
    for name, members in terms.items():
        shape, change = program.shape(name), printer.names(name, "d")
        if shape and members:
            lines.append(f"{change} = {view(printer, name, 'dy')}")
        for member, parts in members.items():
            total, domain = joined_terms(parts), LoopDomain(free_variables(member))
            if not shape:
                lines.append(f"{view(printer, name, 'dy')} = {total}")
            elif is_plain(member.subscripts, shape):
                entries = printer.entries(change, shape, member.subscripts, domain)
                lines.append(f"{entries} += {total}")
            else:
                # Several terms may reach one entry, and numpy's += would count only the last.
                positions = printer.positions(shape, member.subscripts, domain)
                lines.append(f"{change} += gathered({positions}, {total}, {shape})")
    return [*lines, "return dy"]
