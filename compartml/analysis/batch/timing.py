"""Brings a recorded model to the instant of the analysis, through the events before it.

With `when t = 30 { beta = beta/2 }` and `--at 60`, R0 is that with half of each point's beta. This
works if the same events fire at every point, and the values that they set read no compartment.
Nothing is recorded for a periodic model, whose R0 comes from runs over the period.
"""

from __future__ import annotations

import numpy as np

from compartml.analysis.batch.expressions import Dual
from compartml.analysis.batch.recorded import RecordedModel, nodes_behind, written
from compartml.analysis.batch.tape import NotRecordable
from compartml.expr.functions import function_of
from compartml.expr.tree import COMPARISONS, is_op, walk
from compartml.model.ranges import events_may_breach
from compartml.model.transforms.expand import instances
from compartml.model.values import followers
from compartml.solve.solution import solve


def move_to_instant(model: RecordedModel) -> None:
    study = model.study
    if study.cycle or study.no_cycle or (study.at is None and _period_may_move(model)):
        raise NotRecordable
    if not study.definition.events:
        return
    if study.t or study.set_by_events:
        _repeat_firings(model)
    else:
        _require_same_conditions_at_start(model)


def _period_may_move(model: RecordedModel) -> bool:
    """Whether a varied value sets the length of a cycle, and so could make the model periodic."""
    definition = model.study.definition
    exprs = [flow.rate for flow in definition.flows]
    exprs += [expr for event in definition.events for expr in event.expressions]
    timing = [part for event in definition.events for part in event.recurrence or ()]
    for node in nodes_behind(exprs, definition):
        function = function_of(node)
        repeats = function and (function.period or function.breaks_at_whole)
        if repeats and definition.uses_time(node):
            timing.append(node)
    return any(model.moving & definition.inputs(expr) for expr in timing)


def _require_same_conditions_at_start(model: RecordedModel) -> None:
    """No event has set a parameter at the anchor by t = 0. None must at the other points."""
    definition = model.study.definition
    evaluate = model.at(definition, list(map(Dual, model.initial_state)), 0.0)
    for event in definition.events:
        if model.moving.isdisjoint(definition.inputs(event.condition)):
            continue
        for at in instances(event.variables):
            condition = written(event.condition, at, definition)
            evaluate(condition)
            # An event takes `t = T` to hold when the two are very close, so they must not be.
            for node in walk(condition):
                if is_op(node, *COMPARISONS):
                    model.tape.difference(*(evaluate(side).value for side in node.args))


def _repeat_firings(model: RecordedModel) -> None:
    study, definition = model.study, model.study.definition
    parameters = definition.parameters.keys()
    targets = {a.target.name for event in definition.events for a in event.assignments}
    changing = followers(definition, model.moving | targets) | definition.compartments.keys()
    if events_may_breach(definition):
        raise NotRecordable
    for event in definition.events:
        setting = [a for a in event.assignments if a.target.name in parameters]
        read = [part for a in setting for part in (a.value, a.condition) if part is not None]
        is_shared = not event.variables and changing.isdisjoint(definition.inputs(event.condition))
        if setting and (not is_shared or any(map(definition.uses_state, read))):
            raise NotRecordable
    for t, number in solve(study.declared, np.array([study.t])).firings:
        assignments = definition.events[number].assignments
        model.set_parameters((a for a in assignments if a.target.name in parameters), t)
