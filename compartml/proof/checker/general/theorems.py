"""The way into the checker of general theorems.

It works out from a certificate what is proved, and under which premises. A theorem that says
anything else is rejected.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar, cast

from compartml.proof.checker.basics import Rejected, number, require
from compartml.proof.checker.certificate import conforms
from compartml.proof.checker.general import example, statements
from compartml.proof.checker.general.arguments import Shows, check_argument, kind_of
from compartml.proof.checker.general.ceilings import Ceiling, checked_ceilings
from compartml.proof.checker.general.certificate import (
    GeneralCertificate,
    read_certificate,
    read_premise,
)
from compartml.proof.checker.general.counterexamples import Counterexample, check_counterexample
from compartml.proof.checker.general.equations import ModelEquations
from compartml.proof.checker.general.limits import first_limit, narrowed, read_step
from compartml.proof.checker.general.region import KeptRegion, kept_region
from compartml.proof.checker.general.setting import LongRun, Setting
from compartml.proof.checker.general.statements import Question, When
from compartml.proof.checker.general.stored import read_ratio
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.checker.general.threshold import Threshold
from compartml.symbolic.ratios import Ratio

T = TypeVar("T")

# What the arguments must show for each theorem. Any one of the sets will do.
NEEDS: dict[Question, list[set[Shows]]] = {
    Question("solutions", "positive", "always"): [set()],
    Question("solutions", "bounded", "always"): [set()],
    Question("disease_free", "local", "R0 < 1"): [set()],
    Question("disease_free", "unstable", "R0 > 1"): [set()],
    Question("disease_free", "global", "R0 < 1"): [{Shows.EXTINCTION}],
    Question("endemic", "absent", "R0 < 1"): [{Shows.NONE_BELOW_ONE}],
    Question("endemic", "exists", "R0 > 1"): [{Shows.EXISTS}],
    Question("endemic", "count", "always"): [{Shows.COUNTED}],
    Question("endemic", "unique", "R0 > 1"): [
        {Shows.EXISTS, Shows.AT_MOST_ONE},
        {Shows.EXISTS, Shows.ATTRACTS},
    ],
    Question("endemic", "local", "R0 > 1"): [
        {Shows.EXISTS, Shows.ATTRACTS},
        {Shows.EXISTS, Shows.STABLE},
    ],
    Question("endemic", "global", "R0 > 1"): [
        {Shows.EXISTS, Shows.ATTRACTS},
        {Shows.EXISTS, Shows.AT_MOST_ONE, Shows.ATTRACTS_IF_ALONE},
    ],
}
_METHODS = {
    "positive": "Nagumo's theorem",
    "bounded": "comparison of totals",
    "local": "the next-generation matrix",
    "unstable": "the next-generation matrix",
}


@dataclass(frozen=True)
class GeneralConclusion:
    """What a certificate shows: first in the words of a theorem, and then as checked objects."""

    statement: str
    premises: list[str]
    # The bounds on the states, and the sets of compartments that must not start empty.
    region: list[str]
    given: list[list[str]]
    # Both of those, as the statement words them.
    starts: list[str]
    method: str
    kept: KeptRegion
    ceilings: list[Ceiling] | None
    setting: Setting | None
    # The parameter values that refute it, if it is refuted.
    values: dict[str, float] | None = None


class GeneralChecker:
    """It remembers what it has checked, since the theorems of one model share most parts."""

    def __init__(self, equations: ModelEquations) -> None:
        self.equations = equations
        self._checked: dict[str, object] = {}

    def _once(self, data: object, check: Callable[[], T]) -> T:
        key = json.dumps(data)
        if key not in self._checked:
            self._checked[key] = check()
        return cast(T, self._checked[key])

    def check_theorem(self, theorem: Mapping[str, object]) -> None:
        """Raises Rejected unless the certificate shows just what the theorem says."""
        about, scope, when = (theorem.get(key) for key in ("about", "scope", "when"))
        verdict = str(theorem.get("verdict"))
        require(verdict in ("proved", "refuted"), "the theorem has no verdict to check")
        require(statements.is_question(about, scope, when), "no such theorem is known")
        question = Question(str(about), str(scope), cast(When, when))
        found = self.conclude(question, verdict, read_certificate(theorem.get("certificate")))
        for key, value in (
            ("premises", found.premises),
            ("region", found.region),
            ("given", found.given),
        ):
            require(theorem.get(key, value) == value, "the theorem has other premises")
        stated = theorem.get("statement")
        require(stated == found.statement, f'its statement should be "{found.statement}"')
        require(theorem.get("method", found.method) == found.method, "it names another method")
        require(theorem.get("reason") is None, "the theorem says that its proof failed")
        for key in ("state", "condition"):
            require(theorem.get(key) is None, f"a general theorem has no {key}")

    def conclude(
        self, question: Question, verdict: str, certificate: GeneralCertificate
    ) -> GeneralConclusion:
        """Raises Rejected unless the certificate proves, or refutes, the answer to the question."""
        parts = {
            key: value for key, value in certificate.items() if key not in ("arguments", "example")
        }
        region, ceilings, setting = self._once(parts, lambda: self._groundwork(certificate))
        require(ceilings is not None or question.scope != "bounded", "no ceilings are given")
        is_about_solutions = question.about == "solutions"
        require((setting is None) == is_about_solutions, "the certificate is for another theorem")

        if verdict == "refuted":
            return _refuted(question, certificate, region, setting)

        positive = list(setting.limit.given if setting and setting.long_run else ())
        kinds = list(map(kind_of, certificate["arguments"]))
        for data in certificate["arguments"]:
            require(setting, "the certificate is for another theorem")
            positive += self._argument(parts, cast(Setting, setting), data)
        shown = set[Shows]().union(*(kind.shows for kind in kinds))
        is_enough = any(needed <= shown for needed in NEEDS.get(question, ()))
        require(is_enough, "the certificate is for another theorem")
        _check_example(question, certificate, region.states.system, setting)

        method = statements.joined([kind.method for kind in kinds] or [_METHODS[question.scope]])
        premises = list(map(statements.premise_text, certificate["premises"]))
        starts, given = _starts(question, certificate, region, positive)
        stated, counters = certificate.get("ceilings", ()), list(region.states.system.counters)
        text = statements.statement(question, premises, starts, stated, counters)
        bounds = statements.region_texts(certificate)
        return GeneralConclusion(
            text, premises, bounds, given, starts, method, region, ceilings, setting
        )

    def _argument(
        self, parts: object, setting: Setting, data: dict[str, object]
    ) -> tuple[Ratio, ...]:
        return self._once([parts, data], lambda: check_argument(setting, data))

    def _groundwork(
        self, certificate: GeneralCertificate
    ) -> tuple[KeptRegion, list[Ceiling] | None, Setting | None]:
        key = [certificate["premises"], certificate["region"]]
        region = self._once(key, lambda: self._region(certificate))
        system, ceilings = region.states.system, None
        if (stated := certificate.get("ceilings")) is not None:
            ceilings = self._once(
                [*key, "ceilings", stated], lambda: checked_ceilings(region, stated)
            )
        if (sizes := certificate.get("disease_free")) is None:
            return region, ceilings, None
        require(sizes.keys() == set(system.names), "the state has other compartments")
        state = [read_ratio(sizes[name], system.ring) for name in system.names]
        setting = Setting(
            system, region, self._once([*key, sizes], lambda: Threshold(region, state))
        )
        if "long_run" not in certificate:
            return region, ceilings, setting
        require(ceilings is not None, "the solutions are not shown to be bounded")
        lasting = [read_step(region.states, step) for step in certificate["long_run"]["lasting"]]
        limit, steps = first_limit(region, lasting), []
        for data in certificate["long_run"]["steps"]:
            steps.append((limit, read_step(limit, data)))
            limit = narrowed(*steps[-1])
        long_run = LongRun(ceilings or [], lasting, steps, limit)
        return region, ceilings, replace(setting, long_run=long_run)

    def _region(self, certificate: GeneralCertificate) -> KeptRegion:
        system = GeneralSystem(self.equations, list(map(read_premise, certificate["premises"])))
        bounds = [
            read_ratio(level, system.ring) - read_ratio(form, system.ring)
            for form, level in certificate["region"]
        ]
        return kept_region(system, bounds)


def _refuted(
    question: Question, certificate: GeneralCertificate, region: KeptRegion, setting: Setting | None
) -> GeneralConclusion:
    arguments = certificate["arguments"]
    is_counterexample = len(arguments) == 1 and conforms(arguments[0], Counterexample)
    if setting is None or setting.long_run or not is_counterexample:
        raise Rejected("the certificate does not refute the theorem")
    data = cast(Counterexample, arguments[0])
    check_counterexample(setting, question, data)
    premises = list(map(statements.premise_text, certificate["premises"]))
    starts, given = _starts(question, certificate, region, [])
    return GeneralConclusion(
        statements.statement(question, premises, starts),
        premises,
        statements.region_texts(certificate),
        given,
        starts,
        "a counterexample",
        region,
        None,
        setting,
        {name: float(number(value)) for name, value in data["values"].items()},
    )


def _check_example(
    question: Question,
    certificate: GeneralCertificate,
    system: GeneralSystem,
    setting: Setting | None,
) -> None:
    if not certificate["premises"] and "example" not in certificate:
        return
    require("example" in certificate, "no values are shown to meet the premises")
    values = example.read_values(system, certificate.get("example", {}))
    require(example.meets_conditions(system, values), "the example does not meet the premises")
    if setting is not None and question.when != "always":
        side = example.side_of_one(setting.threshold, values)
        require(
            side == (1 if question.when == "R0 > 1" else -1), f"the example lacks {question.when}"
        )


def _starts(
    question: Question, certificate: GeneralCertificate, region: KeptRegion, positive: list[Ratio]
) -> tuple[list[str], list[list[str]]]:
    """The conditions on the states in words, and the sets of compartments that must be occupied."""
    system = region.states.system
    if question.about == "disease_free" and question.scope != "global":
        return [], []
    forms = [divisor.form for divisor in region.divisors] + positive
    occupied = {tuple(system.compartments_in(form)): form for form in forms}
    # A sum is positive if a part of it is.
    occupied = {
        own: form
        for own, form in occupied.items()
        if not any(set(other) < set(own) for other in occupied)
    }
    given = [[system.names[at] for at in members] for members in occupied]
    starts = statements.region_texts(certificate)
    if (question.about, question.scope) == ("endemic", "global"):
        return [*starts, "positive sizes"], given
    if question.about == "endemic":
        # A rate has no value where its denominator is zero, so that goes without saying.
        occupied = {key: form for key, form in occupied.items() if form in positive}
    starts += [f"{' + '.join(system.names[at] for at in members)} > 0" for members in occupied]
    return starts, given
