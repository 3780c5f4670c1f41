"""Writes a draft as a spec."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from fractions import Fraction

from compartml.exchange.sbml.draft import Draft, DraftEvent, DraftFlow, Side
from compartml.expr.tree import Expr, Num, Op, Ref, Series, names_in
from compartml.model.names import quoted
from compartml.notation.expressions import ATOM, SUM, SpecNotation

# The length at which lines are broken.
_WIDTH = 100
# The descriptions of declarations shorter than this are lined up.
_LONGEST_ALIGNED = 50


class _Notation(SpecNotation):
    """For names with no indices. Numbers keep all their digits."""

    def __init__(self) -> None:
        pass

    def _written(self, expr: Expr) -> tuple[str, int]:
        if isinstance(expr, Series):
            times, values = (
                ", ".join(self.number(Fraction(x))[0] for x in array.tolist())
                for array in (expr.times, expr.values)
            )
            method = ', "step"' if expr.stepwise else ""
            return f"series([{times}], [{values}]{method})", ATOM
        return (expr.name, ATOM) if isinstance(expr, Ref) else super()._written(expr)

    def number(self, value: Fraction) -> tuple[str, int]:
        text = re.sub(r"e([-+])0*", r"e\1", repr(float(value)).removesuffix(".0"))
        return text.replace("+", ""), SUM if value < 0 else ATOM


_write = _Notation()


def spec_text(draft: Draft, origin: str) -> str:
    """The text of the spec. `origin` names the SBML file, for a comment at the top."""
    used = {name for expr in draft.expressions() for name in names_in(expr)} | draft.assigned()
    used |= {name for flow in draft.flows for _, name in flow.sources + flow.targets}
    used |= {*draft.equations, *draft.lets}
    remarks = [f"Imported from {origin}. Every species is an amount.", *draft.notes]
    header = [
        f"model {quoted(draft.title)}" if draft.title else "",
        f"time in {draft.time_unit}" if draft.time_unit else "",
        f"start {draft.start}" if draft.start else "",
    ]
    sections = [
        [f"# {_one_line(remark)}" for remark in remarks],
        list(filter(None, header)),
        list(_declarations("compartment", draft.compartments, draft, used)),
        list(_declarations("parameter", draft.parameters, draft, used)),
        list(_declarations("let", draft.lets, draft, used)),
        [_wrapped(f"infected {', '.join(draft.infected)}")] if draft.infected else [],
        [_wrapped(f"region {_write(region)}") for region in draft.regions],
        [_wrapped(f"assume {_write(assumption)}") for assumption in draft.assumptions],
        list(map(_flow, draft.flows)),
        [_wrapped(f"{name}' = {_write(value)}") for name, value in draft.equations.items()],
        list(map(_event, draft.events)),
    ]
    return "\n\n".join("\n".join(section) for section in sections if section) + "\n"


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _described(text: str, description: str, width: int = 0) -> str:
    return f"{text.ljust(width)} {quoted(_one_line(description))}" if description else text


def _wrapped(statement: str) -> str:
    """Breaks after an operator or a comma, where a line may continue."""
    lines = [""]
    for part in re.split(r"(?<=[-+,] )(?<!e[-+] )|(?<= else )", statement):
        if lines[-1].strip() and len(lines[-1] + part) > _WIDTH:
            lines.append("    ")
        lines[-1] += part
    return "\n".join(line.rstrip() for line in lines)


def _declarations(
    keyword: str, table: Mapping[str, Expr | None], draft: Draft, used: set[str]
) -> Iterator[str]:
    heads = {}
    for name, value in table.items():
        given = "" if value is None else f" = {_write(value)}"
        heads[name] = f"{keyword} {name}{given}{_range(name, draft)}{_prior(name, draft)}"
    width = max((len(head) for head in heads.values() if len(head) < _LONGEST_ALIGNED), default=0)
    for name, head in heads.items():
        description = draft.descriptions.get(name, "")
        if name in used:
            yield _described(_wrapped(head), description, width)
        else:
            # The comment silences a warning only on the line of the name, so that is not broken.
            yield _described(head, description, width) + "  # unused"


def _range(name: str, draft: Draft) -> str:
    low = _write(draft.lows[name], SUM) if name in draft.lows else ""
    high = _write(draft.highs[name], SUM) if name in draft.highs else ""
    return f" in {low}..{high}" if low or high else ""


def _prior(name: str, draft: Draft) -> str:
    if name not in draft.priors:
        return ""
    family, arguments = draft.priors[name]
    return f" ~ {family}({', '.join(map(_write, arguments))})"


def _side(members: Side) -> str:
    terms = (name if count == 1 else f"{_write(Num(count))} {name}" for count, name in members)
    return " + ".join(terms)


def _flow(flow: DraftFlow) -> str:
    route = f"{_side(flow.sources)} -> {_side(flow.targets)}".strip()
    head = f"{flow.name}: {route} at "
    # Only the rate may be broken, so spaces keep the head's place meanwhile.
    text = head + _wrapped(" " * len(head) + _write(flow.rate)).lstrip()
    if flow.role:
        text += f" as {flow.role}"
    return _described(text, flow.description)


def _event(event: DraftEvent) -> str:
    head = f"when {_write(event.condition)}"
    if event.every is not None and isinstance(event.condition, Op):
        head = f"when t = {_write(event.condition.args[1])} every {_write(event.every)}"
    head = _described(head, event.description)
    items = [f"{name} = {_write(value)}" for name, value in event.assignments.items()]
    if len(line := f"{head} {{ {', '.join(items)} }}") <= _WIDTH:
        return line
    return "\n".join([f"{head} {{", *(f"  {item}" for item in items), "}"])
