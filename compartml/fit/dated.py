"""Estimates that are moments in time, such as the day on which a lockdown took effect."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence

from compartml.expr.tree import COMPARISONS, TIME, Expr, Ref, is_op, neg, split_sum, walk
from compartml.model.definition import DAYS_PER_UNIT, Definition
from compartml.model.observations import Observation


def is_a_date(definition: Definition, observations: Sequence[Observation], name: str) -> bool:
    """Whether the spec gives the parameter a date, or has `t < name`, `t - name` or the like."""
    if definition.start is None or name not in definition.parameters:
        return False
    written = rf"(?<!\w){re.escape(name)}(\[[^\]]*\])?\s*=\s*\d{{4}}-\d\d-\d\d"
    if any(re.search(written, a.place.source) for a in definition.parameters[name].assignments):
        return True
    exprs = [flow.rate for flow in definition.flows] + [e.condition for e in definition.events]
    exprs += [expr for each in observations for expr in each.arguments]
    exprs += [let.value for let in definition.lets_behind(exprs)]
    return any(_is_set_against_time(node, name) for expr in exprs for node in walk(expr))


def _is_set_against_time(node: Expr, name: str) -> bool:
    """In `t > onset + delay` either could be the date, so only a name alone counts."""
    terms = [node.args[0], neg(node.args[1])] if is_op(node, *COMPARISONS) else split_sum(node)
    if len(terms) != 2:
        return False
    for first, second in (terms, terms[::-1]):
        # The two terms may be t and -name, or -t and name.
        for time, other in ((first, neg(second)), (neg(first), second)):
            if time == TIME and isinstance(other, Ref) and other.name == name:
                return True
    return False


def nearest_date(definition: Definition, t: float) -> str | None:
    """To the day, or to the minute in a model whose unit is shorter. None if there is none."""
    if not math.isfinite(t):
        return None
    days = float(DAYS_PER_UNIT[definition.time_unit])
    moments = definition.dates([round(t * days) / days if days >= 1 else t])
    if moments is None:
        return None
    if days >= 1:
        return moments[0].date().isoformat()
    return (moments[0] + datetime.timedelta(seconds=30)).isoformat(timespec="minutes")
