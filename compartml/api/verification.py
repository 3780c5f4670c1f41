"""The public Verification and CheckedClaim: the results of `Model.verify`."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from compartml.api.analysis import results_of
from compartml.api.shown import Shown
from compartml.model.claims import Claim
from compartml.proof.claim_details import ClaimOutcome
from compartml.proof.claims import Referee
from compartml.report import layout
from compartml.report.claim_text import computed_result, detail_text, premise_phrases
from compartml.report.documents import SCHEMA, plain

if TYPE_CHECKING:
    from compartml.api.state import ModelState


@dataclass(frozen=True)
class CheckedClaim:
    """One `claim` of a spec and what became of it, from `Model.verify`.

    Attributes:
        claim: The claim as the spec writes it, without its `within`.
        holds: Whether it is true, or None if no method here decides it.
        disputed: Whether the spec declares that it fails.
        undecided: Whether the spec declares that no method here decides it.
        computed: The result that the claim is about, as a number or in words.
        detail: How the claim was decided, or why it was not.
        scenario: The scenario that the claim names, if any.
        citation: Where in a publication the spec says that the claim is made.
        reason: The spec's own remark on why it is disputed or undecided.
        file: The spec that holds the claim.
        line: Its line there, counted from 1.
        premises: What the claim needs in order to hold, beyond what it says.
        within: The tolerance that the spec gives after `within`, if any.
    """

    claim: str
    holds: bool | None
    disputed: bool
    undecided: bool
    computed: float | str | None
    detail: str
    scenario: str | None
    citation: str
    reason: str
    file: str
    line: int
    premises: list[str] = field(default_factory=list)
    within: float | None = None

    @property
    def is_as_declared(self) -> bool:
        """Whether it holds or, if the spec declares that, fails or is undecided."""
        if self.undecided:
            return self.holds is None
        return self.holds is (not self.disputed)


def _checked(claim: Claim, found: ClaimOutcome) -> CheckedClaim:
    return CheckedClaim(
        claim=claim.text,
        holds=found.holds,
        disputed=claim.standing == "disputed",
        undecided=claim.standing == "undecided",
        computed=computed_result(found),
        detail=detail_text(found.detail),
        scenario=claim.scenario,
        citation=claim.citation,
        reason=claim.reason,
        file=claim.place.file,
        line=claim.place.line,
        premises=premise_phrases(found),
        within=claim.within,
    )


class Verification(Shown):
    """The claims of a spec, each checked against the model, from `Model.verify`.

    Attributes:
        claims (list[CheckedClaim]): In the order of the spec.
    """

    def __init__(self, model: ModelState) -> None:
        self._title = model.title

        @functools.cache
        def referee_for(scenario: str | None) -> Referee:
            return Referee(results_of(model.moved_to(scenario).analyze()))

        self.claims = [
            _checked(claim, referee_for(claim.scenario or model.scenario).check(claim))
            for claim in model.spec.claims
        ]

    @property
    def ok(self) -> bool:
        """Whether every claim is as declared: it holds, unless it is disputed or undecided."""
        return all(claim.is_as_declared for claim in self.claims)

    def to_dict(self) -> dict[str, Any]:
        """Gives what `compartml verify --json` prints."""
        claims = [dataclasses.asdict(c) | {"is_as_declared": c.is_as_declared} for c in self.claims]
        return plain({"schema": SCHEMA, "ok": self.ok, "claims": claims})

    def __repr__(self) -> str:
        if not self.claims:
            return layout.printable(f"{self._title}: no claims")
        lines = [self._title, ""]
        for claim in self.claims:
            lines += _lines(claim)
        if wrong := sum(not claim.is_as_declared for claim in self.claims):
            lines += ["", f"Not as declared: {wrong} of {len(self.claims)}."]
        else:
            lines += ["", "Every claim is as declared."]
        return layout.printable("\n".join(lines))


def outcome(claim: CheckedClaim) -> str:
    """In one word."""
    if claim.holds is None:
        return "undecided"
    if claim.holds:
        return "holds"
    return "disputed" if claim.disputed else "fails"


def finding(claim: CheckedClaim) -> str:
    """For a table, beside the bare claim: its tolerance, and then what was found."""
    tolerance = "" if claim.within is None else f"claimed to {_within(claim)}"
    return "; ".join(filter(None, [tolerance, _what_was_found(claim)]))


def _within(claim: CheckedClaim) -> str:
    return f"within {claim.within:.15g}"


def _what_was_found(claim: CheckedClaim) -> str:
    """What was computed, how the claim was decided, its premises, and the spec's own remark."""
    computed = claim.computed
    if isinstance(computed, float):
        computed = f"computed {computed:.7g}"
    return "; ".join(filter(None, [computed, claim.detail, _given(claim), claim.reason]))


def _given(claim: CheckedClaim) -> str:
    return f"given {' and '.join(claim.premises)}" if claim.premises else ""


def _declared(claim: CheckedClaim) -> str:
    if claim.disputed:
        return "disputed"
    return "undecided" if claim.undecided else "to hold"


def _lines(claim: CheckedClaim) -> list[str]:
    """The claim after its outcome, which is in capitals if it is not as declared."""
    words = [claim.claim]
    if claim.within is not None:
        words.append(_within(claim))
    if claim.scenario:
        words.append(f"in {claim.scenario}")
    if claim.citation:
        words.append(f"({claim.citation})")
    mark = outcome(claim) if claim.is_as_declared else outcome(claim).upper()
    if not claim.is_as_declared:
        remark = f"line {claim.line} declares it {_declared(claim)}; {_what_was_found(claim)}"
    elif claim.holds:
        remark = _given(claim)
    else:
        remark = _what_was_found(claim)
    return layout.wrapped(" ".join(words), mark.ljust(11), " " * 15) + layout.wrapped(
        remark, " " * 13
    )
