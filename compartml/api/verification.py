"""The public Verification: the result of `Model.verify`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from compartml.api.analysis import results_of
from compartml.api.shown import Shown
from compartml.proof.claims import CheckedClaim, Referee
from compartml.report import layout
from compartml.report.documents import SCHEMA, plain

if TYPE_CHECKING:
    from compartml.api.state import ModelState


class Verification(Shown):
    def __init__(self, model: ModelState) -> None:
        self._title = model.title
        referee = functools.cache(
            lambda scenario: Referee(results_of(model.moved_to(scenario).analyze()))
        )
        self.claims = [
            referee(claim.scenario or model.scenario).check(claim) for claim in model.spec.claims
        ]

    @property
    def ok(self) -> bool:
        """Whether every claim is as declared: it holds, unless it is disputed or undecided."""
        return all(claim.is_as_declared for claim in self.claims)

    def to_dict(self) -> dict[str, Any]:
        """What `verify --json` prints."""
        claims = [dataclasses.asdict(c) | {"is_as_declared": c.is_as_declared} for c in self.claims]
        return plain({"schema": SCHEMA, "ok": self.ok, "claims": claims})

    def __repr__(self) -> str:
        wrong = sum(not claim.is_as_declared for claim in self.claims)
        ending = (
            f"Not as declared: {wrong} of {len(self.claims)}."
            if wrong
            else "Every claim is as declared."
        )
        lines = [self._title, "", *(line for claim in self.claims for line in _lines(claim))]
        return layout.printable(
            "\n".join([*lines, "", ending] if self.claims else [f"{self._title}: no claims"])
        )


def outcome(claim: CheckedClaim) -> str:
    if claim.holds is None:
        return "undecided"
    return "holds" if claim.holds else "disputed" if claim.disputed else "fails"


def finding(claim: CheckedClaim) -> str:
    """What was computed, and the spec's own remark."""
    computed = (
        f"computed {claim.computed:.7g}" if isinstance(claim.computed, float) else claim.computed
    )
    return "; ".join(filter(None, [computed, claim.detail, _given(claim), claim.reason]))


def _given(claim: CheckedClaim) -> str:
    return f"given {' and '.join(claim.premises)}" if claim.premises else ""


def _lines(claim: CheckedClaim) -> Iterator[str]:
    where = [f"in {claim.scenario}"] * bool(claim.scenario) + [f"({claim.citation})"] * bool(
        claim.citation
    )
    mark = outcome(claim) if claim.is_as_declared else outcome(claim).upper()
    yield from layout.wrapped(" ".join([claim.claim, *where]), mark.ljust(11), " " * 15)
    if not (claim.holds and claim.is_as_declared):
        declared = "disputed" if claim.disputed else "undecided" if claim.undecided else "to hold"
        remark = "" if claim.is_as_declared else f"line {claim.line} declares it {declared}; "
        yield from layout.wrapped(remark + finding(claim), " " * 13)
    elif claim.premises:
        yield from layout.wrapped(_given(claim), " " * 13)
