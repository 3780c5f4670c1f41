"""The way into the checker: it rejects a theorem that says anything but what its certificate shows.

A valid certificate is not enough. One that holds only for I <= 1 could be stored under a statement
that leaves that premise out. So the checker derives the statement, the premises, the state and the
method from the certificate, and compares each with what the theorem says.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

from compartml.proof.checker import conditions, statements, unstated_rounding
from compartml.proof.checker.basics import require
from compartml.proof.checker.certificate import read_certificate
from compartml.proof.checker.conclusions import conclude
from compartml.proof.checker.statements import Premises
from compartml.proof.checker.subject import Subject

# A theorem repeats its certificate's exact state in floats, which may have lost a few digits.
_SAME_SIZE = 1e-9


def check_theorem(subject: Subject, theorem: Mapping[str, object]) -> None:
    """Raises Rejected unless the certificate shows just what the theorem says."""
    about = str(theorem.get("about"))
    scope = str(theorem.get("scope"))
    verdict = str(theorem.get("verdict"))
    require(verdict in ("proved", "refuted"), "the theorem has no verdict to check")
    certificate = read_certificate(theorem.get("certificate"))
    found = conclude(subject, about, scope, verdict, certificate)

    phrases = found.premises.phrases()
    require(theorem.get("given") == found.premises.given, "the theorem has other premises")
    require(theorem.get("premises", phrases) == phrases, "the theorem has other premises")

    stated = theorem.get("statement")
    wordings = _wordings(found.names, scope, found.premises)
    if stated not in wordings:
        # Only a theorem of the first release has no list of premises. It may leave out rounding.
        unstated = dataclasses.replace(found.premises, rests_on_rounding=False)
        require(
            "premises" not in theorem and stated in _wordings(found.names, scope, unstated),
            f'its statement should be "{wordings[0]}"',
        )
        unstated_rounding.require_harmless(subject, about, scope)

    require(_is_same(theorem.get("state"), found.state), "the theorem names another state")
    method = statements.method(scope, verdict, certificate)
    require(theorem.get("method", method) == method, "the theorem names another method")
    require(theorem.get("reason") is None, "the theorem says that its proof failed")
    condition = conditions.condition_of(about, scope, verdict)
    conditions.require_condition(theorem.get("condition"), condition)


def _wordings(names: list[str], scope: str, premises: Premises) -> list[str]:
    """The region is the model's own, so a statement need not spell out its bounds."""
    return [
        statements.statement(name, scope, premises.phrases(with_bounds))
        for name in names
        for with_bounds in (True, False)
    ]


def _is_same(stated: object, state: dict[str, float] | None) -> bool:
    if state is None:
        return stated is None
    if not isinstance(stated, Mapping) or stated.keys() != state.keys():
        return False
    return all(
        isinstance(stated[name], int | float)
        and math.isclose(stated[name], size, rel_tol=_SAME_SIZE)
        for name, size in state.items()
    )
