"""The sentences that go with a bifurcation diagram."""

from __future__ import annotations

from collections.abc import Iterator

from compartml.analysis import CentreManifold, Diagram, Missing, Qualification, Results
from compartml.numerics.budget import Stop
from compartml.report.reasons import caveat_text, reason_text

_CONSEQUENCES = {
    "forward": "the endemic branch leaves towards R0 > 1",
    "backward": "the endemic branch leaves towards R0 < 1, where infection can persist",
}


def direction_sentences(diagram: Diagram) -> Iterator[str]:
    manifold, condition = diagram.manifold, diagram.condition
    if not isinstance(manifold, CentreManifold):
        return
    direction = manifold.direction
    yield (
        f"The bifurcation at R0 = 1 is {direction}: {_CONSEQUENCES[direction]} "
        f"(a = {manifold.a:.4g}, b = {diagram.b:.4g})."
    )
    if condition is not None and not isinstance(condition, Stop) and condition.is_number:
        yield f"It is {direction} for all positive values of the parameters."


def diagram_notes(diagram: Diagram, base: Results, label: str) -> Iterator[str]:
    """`label` names the parameter that was varied."""
    if diagram.has_stalled:
        yield (
            "A branch could not be followed to its end, as happens at a corner of min, max or if."
        )
    if diagram.crossings == []:
        yield f"R0 does not pass through 1 in this range of {label}, so no direction is given."
    if diagram.crossings:
        where = f"{label} = {diagram.crossings[0]:.6g}"
        if isinstance(diagram.manifold, Missing):
            yield f"No direction is given at R0 = 1 ({where}): {reason_text(diagram.manifold)}."
        elif len(diagram.crossings) > 1:
            yield f"R0 passes through 1 more than once; the direction is that at {where}."
    if isinstance(diagram.condition, Stop):
        yield f"The condition for the direction is left out: {diagram.condition.value}."
    for caveat in base.caveats if base.roles.rivals else ():
        if caveat.qualification is Qualification.SEVERAL_CONTAGIONS:
            yield caveat_text(caveat)
    if base.varies_in_time:
        yield f"The rates are held as they are at t = {base.t:g}."
    if not diagram.is_complete:
        yield (
            "The branches start from equilibria found by a numerical search, so one may be missing."
        )
