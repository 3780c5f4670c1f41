"""The sentences and formulas that go with a bifurcation diagram."""

from __future__ import annotations

from collections.abc import Iterator

from compartml.analysis import (
    BifurcationFormulas,
    Cause,
    CentreManifold,
    Diagram,
    Missing,
    Qualification,
    Results,
    needed_by,
)
from compartml.notation.formulas import formula_text
from compartml.numerics.budget import Stop
from compartml.report.blocks import Aligned, Block, Math, paragraph
from compartml.report.formula_notes import on_branches
from compartml.report.layout import items, wrapped
from compartml.report.paper_formulas import Writer
from compartml.report.reasons import caveat_text, reason_text
from compartml.symbolic.expressions import Formula, Obstacle, Reason

_CONSEQUENCES = {
    "forward": "the endemic branch leaves towards R0 > 1",
    "backward": "the endemic branch leaves towards R0 < 1, where infection can persist",
}


def direction_sentence(diagram: Diagram) -> str | None:
    manifold = diagram.manifold
    if not isinstance(manifold, CentreManifold):
        return None
    return (
        f"The bifurcation at R0 = 1 is {manifold.direction}: {_CONSEQUENCES[manifold.direction]} "
        f"(a = {manifold.a:.4g}, b = {diagram.b:.4g})."
    )


def lasting_direction(found: BifurcationFormulas) -> str | None:
    """The direction, if it is the same for all values."""
    if found.condition is None or not found.condition.is_number:
        return None
    return "backward" if found.condition > 0 else "forward"


def _verdict(found: BifurcationFormulas, subject: str) -> str:
    """The sentence that ends with the direction, or leads to the inequality."""
    needs = " and ".join(f"{formula_text(each)} > 0" for each in found.assumed)
    scope = f"positive values of the parameters{f' with {needs}' if needs else ''}"
    if direction := lasting_direction(found):
        return f"{subject} is {direction} for all {scope}."
    if found.inequality is None:
        return f"{subject} is backward where a > 0. No short inequality was found for that."
    return f"For {scope}, {subject[0].lower()}{subject[1:]} is backward where"


def condition_lines(found: BifurcationFormulas, base: Results, in_full: bool) -> Iterator[str]:
    """`in_full` adds a and b, for an answer that has no numbers."""
    writer = Writer(base, list(found.entries))
    if in_full or found.condition is not None:
        yield from wrapped(_verdict(found, "The bifurcation at R0 = 1" if in_full else "It"))
    if found.inequality is not None:
        yield from wrapped(writer.text(found.inequality), "  ", "      ")
    if in_full:
        yield ""
        yield f"With {found.parameter} at its value for R0 = 1, the centre-manifold method gives"
        named = {found.parameter: found.critical, **_coefficients(found, base)}
        for equation in writer.equations(named):
            yield from wrapped(equation, "  ", "      ")
        yield from items(writer.equations(found.entries), "  with ")
    yield from items(writer.equations(_abbreviations(found, in_full)), "  where ")


def condition_blocks(found: BifurcationFormulas, base: Results, in_full: bool) -> Iterator[Block]:
    """The same for a typeset document, which always has a and b."""
    writer = Writer(base, list(found.entries))
    yield paragraph(_verdict(found, "The bifurcation at R0 = 1" if in_full else "It"))
    if found.inequality is not None:
        yield Math(writer.latex(found.inequality))
    parameter = writer.name(found.parameter)
    yield paragraph("With ", Math(parameter), " at its value for R0 = 1,")
    yield Aligned([(parameter, writer.latex(found.critical))])
    yield paragraph("the coefficients of Castillo-Chavez and Song (2004) are")
    yield writer.aligned(_coefficients(found, base))
    yield paragraph("The right and left eigenvectors for the eigenvalue zero have the entries")
    yield writer.aligned(found.entries)
    yield from writer.where(found.abbreviations)


def _coefficients(found: BifurcationFormulas, base: Results) -> dict[str, Formula]:
    """a and b, or a_cm and b_cm if the spec has one of those names."""
    is_free = base.formulas.algebra.is_free
    mark = "" if is_free("a") and is_free("b") else "_cm"
    return {f"a{mark}": found.a, f"b{mark}": found.b}


def _abbreviations(found: BifurcationFormulas, in_full: bool) -> dict[Formula, Formula]:
    if in_full:
        return found.abbreviations
    symbols = set() if found.inequality is None else found.inequality.free_symbols
    return needed_by(symbols, found.abbreviations)


def formulas_data(found: BifurcationFormulas) -> dict[str, object]:
    def texts(formulas: dict[Formula, Formula]) -> dict[str, str]:
        return {symbol.name: formula_text(formula) for symbol, formula in formulas.items()}

    return {
        "critical": formula_text(found.critical),
        "a": formula_text(found.a),
        "b": formula_text(found.b),
        "entries": texts(found.entries),
        "inequality": None if found.inequality is None else formula_text(found.inequality),
        "assumed": [f"{formula_text(each)} > 0" for each in found.assumed],
        "abbreviations": texts(found.abbreviations),
    }


def no_formulas_text(base: Results, reason: Reason) -> str:
    """Why a spec without values gets no formulas."""
    if base.no_next_generation:
        return reason_text(base.no_next_generation)
    if base.importing_flows or not base.disease_free.is_equilibrium:
        return reason_text(Missing(Cause.NO_EQUILIBRIUM))
    return reason.value


def formula_notes(base: Results) -> Iterator[str]:
    """For an answer that has only formulas."""
    missing = ", ".join(base.missing_parameters)
    yield f"The branches are left out, since there is no value for {missing}."
    if equations := [f"{formula_text(each)} = 0" for each in base.formulas.conditions]:
        yield f"The formulas hold while {' and '.join(equations)}."
    yield from on_branches(base)
    yield from _on_the_model(base)


def _on_the_model(base: Results) -> Iterator[str]:
    for caveat in base.caveats if base.roles.rivals else ():
        if caveat.qualification is Qualification.SEVERAL_CONTAGIONS:
            yield caveat_text(caveat)
    if base.varies_in_time:
        yield f"The rates are held as they are at t = {base.t:g}."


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
    found = diagram.formulas
    if isinstance(found, BifurcationFormulas) and found.condition is None:
        found = Obstacle.TOO_LONG
    if isinstance(found, Stop) or found in (Obstacle.TOO_LONG, Obstacle.OTHER_NUMBERS):
        yield f"The condition for the direction is left out: {found.value}."
    yield from _on_the_model(base)
    if not diagram.is_complete:
        yield (
            "The branches start from equilibria found by a numerical search, so one may be missing."
        )
