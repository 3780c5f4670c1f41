"""Claims: what a publication states about a model's results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from compartml.diagnostics import Place
from compartml.expr.tree import Expr
from compartml.model.parts import Assumption


@dataclass(frozen=True)
class ClaimedComparison:
    """A claim about a number, such as `R0 = 1.4` or `endemic(I) < 50`."""

    left: Expr
    relation: str
    right: Expr
    # In `left` and `right` each result is a made-up name. This says what each name stands for,
    # such as ("endemic", "I") or ("R0", "").
    measures: dict[str, tuple[str, str]]
    # Absolute; None for an equality that is meant exactly.
    tolerance: float | None


@dataclass(frozen=True)
class Quality:
    """A claim in words, such as `endemic is globally stable`."""

    subject: str
    quality: str


@dataclass(frozen=True)
class GeneralQuality:
    """A claim for all parameter values, such as `endemic is unique when R0 > 1 and delta = 0`."""

    subject: str
    quality: str
    when: Literal["R0 < 1", "R0 > 1", "always"]
    premises: tuple[Assumption, ...]


@dataclass(frozen=True)
class Claim:
    """One `claim` statement. `text` is the claim as written, and `reason` explains its standing."""

    says: ClaimedComparison | Quality | GeneralQuality
    text: str
    scenario: str | None
    citation: str
    # "disputed" if it is known to fail, "undecided" if no method here decides it.
    standing: str | None
    reason: str
    place: Place
    # The tolerance that the spec states for a comparison. It is not part of `text`.
    within: float | None = None
