"""Claims: what a publication states about a model's results."""

from __future__ import annotations

from dataclasses import dataclass

from compartml.diagnostics import Place
from compartml.expr.tree import Expr


@dataclass(frozen=True)
class ClaimedComparison:
    left: Expr
    relation: str
    right: Expr
    # The results that it reads, by the names that stand for them: a kind, and of what.
    measures: dict[str, tuple[str, str]]
    # Absolute; None for an equality that is meant exactly.
    tolerance: float | None


@dataclass(frozen=True)
class Quality:
    subject: str
    quality: str


@dataclass(frozen=True)
class Claim:
    says: ClaimedComparison | Quality
    text: str
    scenario: str | None
    citation: str
    # "disputed" if it is known to fail, "undecided" if no method here decides it.
    standing: str | None
    reason: str
    place: Place
