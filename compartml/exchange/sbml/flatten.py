"""A definition as a draft: an entry for each level, under an id that SBML accepts."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from compartml import limits
from compartml.codegen.names import in_ascii
from compartml.exchange.sbml.draft import Draft, DraftEvent, DraftFlow, Refusal
from compartml.expr.functions import CURVES, written_out
from compartml.expr.tree import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Var,
    add,
    choose,
    is_op,
    map_children,
    names_in,
    sub,
    substitute,
)
from compartml.model.definition import Definition
from compartml.model.parts import Event, Named, Quantity
from compartml.model.transforms.expand import expand, flat_name, fold, instances, written_size


class Flattening:
    """Fills `draft` from a definition. The entry S[child] gets the id S_child."""

    def __init__(self, definition: Definition, title: str) -> None:
        size = written_size(definition) + sum(p.size for p in definition.parameters.values())
        if size > limits.SBML_NODES:
            raise Refusal(
                f"SBML has no strata, and written out this model has over {limits.SBML_NODES:,} "
                "terms",
                "use fewer levels, or export --to python",
            )
        self._definition = definition
        start = str(definition.start) if definition.start else None
        self.draft = Draft(title, definition.time_unit, start)
        named: list[Named] = [*definition.compartments.values(), *definition.parameters.values()]
        named += definition.lets.values()
        # Names that are fit as they stand choose first, and so stay the same.
        self._ids: dict[str, str] = {}
        entries = [(entry, each) for each in named for entry in each.entry_names]
        for entry, each in sorted(entries, key=lambda pair: _as_id(pair[0]) != pair[0]):
            id_ = self._ids[entry] = self.draft.fresh(_as_id(entry))
            labels = [each.description] if id_ == entry else [entry, each.description]
            self.draft.descriptions[id_] = ": ".join(filter(None, labels))
        self._fill()

    def _fill(self) -> None:
        definition, draft = self._definition, self.draft
        flat = expand(definition, definition.events, every_let=True)
        for compartment in definition.compartments.values():
            draft.compartments |= {id_: value or ZERO for id_, value in self._values(compartment)}
        for parameter in definition.parameters.values():
            draft.parameters |= dict(self._values(parameter))
            draft.lows |= dict(self._ends(parameter, parameter.low))
            draft.highs |= dict(self._ends(parameter, parameter.high))
            if prior := parameter.prior:
                for argument in prior.arguments:
                    for id_, value in self._ends(parameter, argument):
                        draft.priors.setdefault(id_, (prior.family, []))[1].append(value)
        draft.regions = [Op("<=", tuple(map(self._renamed, each.sides))) for each in flat.regions]
        for assumption in definition.assumptions:
            for levels in instances(assumption.variables):
                if fold(substitute(assumption.filter or ONE, levels), definition) != ZERO:
                    comparison = fold(substitute(assumption.comparison, levels), definition)
                    draft.assumptions.append(self._renamed(comparison))
        for name, let in flat.lets.items():
            draft.lets[self._ids[name]] = self._renamed(let.value)
        for number, flow in enumerate(flat.flows, 1):
            sources = [(count, self._id(ref)) for count, ref in flow.sources]
            targets = [(count, self._id(ref)) for count, ref in flow.targets]
            name = draft.fresh(_as_id(flow.name or f"flow{number}"))
            rate = self._renamed(flow.rate)
            draft.flows.append(DraftFlow(name, sources, targets, rate, flow.description, flow.role))
        draft.events = list(map(self._event, flat.events))
        draft.infected = list(dict.fromkeys(map(self._id, flat.infected or ())))

    def _id(self, ref: Ref) -> str:
        return self._ids[flat_name(ref, self._definition) if ref.subscripts else ref.name]

    def _renamed(self, expr: Expr, so_far: dict[str, Expr | None] | None = None) -> Expr:
        """With ids for names. An id that has a value in `so_far` is replaced by that value."""
        if isinstance(expr, Ref):
            return (so_far or {}).get(self._id(expr)) or Ref(self._id(expr))
        expr = map_children(expr, lambda child: self._renamed(child, so_far))
        return written_out(expr, self._as_coefficient) if is_op(expr, *CURVES) else expr

    def _as_coefficient(self, value: Expr) -> Ref:
        """SBML has no curves, so they are written out, with a name for each coefficient.

        A constant one is a parameter, since libroadrunner cannot load a piecewise function that
        reads one assignment rule in two branches.
        """
        name = self.draft.fresh(f"curve_part_{len(self.draft.taken)}")
        reads_parameters = all(used in self.draft.parameters for used in names_in(value))
        if reads_parameters and not self._definition.uses_time(value):
            self.draft.parameters[name] = value
        else:
            self.draft.lets[name] = value
        return Ref(name)

    def _values(self, quantity: Quantity) -> Iterator[tuple[str, Expr | None]]:
        """The value of each entry, once all assignments have been applied in order."""
        blank = ZERO if quantity.name in self._definition.compartments else None
        values: dict[str, Expr | None] = {self._ids[entry]: blank for entry in quantity.entry_names}
        for assignment in quantity.assignments:
            before = dict(values)
            for at in instances(assignment.variables):
                target = self._at(assignment.target, at)
                condition = self._at(assignment.condition or ONE, at)
                value = self._at(assignment.value, at)
                assert isinstance(target, Ref)
                id_, value = self._id(target), self._renamed(value, before)
                if not isinstance(condition, Num):
                    values[id_] = choose(
                        self._renamed(condition, before), value, before[id_] or ZERO
                    )
                elif condition.value:
                    values[id_] = value
        return iter(values.items())

    def _at(self, expr: Expr, levels: Mapping[Var, Expr]) -> Expr:
        """The expression for one level of each of its variables."""
        return fold(substitute(expr, levels), self._definition)

    def _ends(self, parameter: Quantity, end: Expr | None) -> Iterator[tuple[str, Expr]]:
        """An end of a parameter's range, or an argument of its prior, for each of its entries."""
        if end is None:
            return
        for entry, at in zip(parameter.entry_names, instances(parameter.variables), strict=True):
            yield self._ids[entry], self._renamed(self._at(end, at))

    def _event(self, event: Event) -> DraftEvent:
        assignments: dict[str, Expr] = {}
        for assignment in event.assignments:
            id_, value = self._id(assignment.target), self._renamed(assignment.value)
            if assignment.condition is not None:
                value = choose(
                    self._renamed(assignment.condition), value, assignments.get(id_, Ref(id_))
                )
            assignments[id_] = value
        every = event.recurrence and self._renamed(event.recurrence[1])
        if calendar := event.calendar:
            # The gap from the date that fires now to the next one.
            now = calendar.nearest(TIME)
            every = self._renamed(sub(calendar.time_of(add(now, ONE)), calendar.time_of(now)))
        return DraftEvent(
            self._renamed(event.condition), assignments, f"line {event.place.line}", every
        )


def _as_id(name: str) -> str:
    id_ = re.sub(r"\W+", "_", "".join(map(in_ascii, name.removesuffix("]"))), flags=re.ASCII)
    return id_ if re.match(r"[A-Za-z_]", id_) else f"_{id_}"
