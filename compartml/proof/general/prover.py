"""Which general theorems a model gets, and the attempts made for each.

A theorem is first tried with only the premises that it needs to make sense, such as no infected
arrivals. If that fails, values are sought that refute it. Then it is tried again with further
premises: first the inequalities that its signs ask for, and then with processes switched off.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.analysis import Results
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general.arguments import KINDS, Shows
from compartml.proof.checker.general.certificate import GeneralCertificate, StoredPremise
from compartml.proof.checker.general.equations import ModelEquations
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.statements import Question
from compartml.proof.checker.general.states import SignNotShown
from compartml.proof.checker.general.theorems import NEEDS, GeneralChecker, GeneralConclusion
from compartml.proof.general import premises as finding_premises
from compartml.proof.general.counterexamples import find_counterexample
from compartml.proof.general.groundwork import Groundwork, Hints, budgeted
from compartml.proof.general.reasons import NoProof, NotFound, WhyNotGeneral
from compartml.proof.general.searches import SEARCHES, ArgumentSearch
from compartml.proof.reasons import CheckerRefused, TooManyStates

Premises = list[StoredPremise]

# Beyond this, algebra over all the parameters would only use up its budget.
_MOST_STATES = 24
# A theorem that needs more rounds of inequalities than this says too little.
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class GeneralFinding:
    """`premises` are those that were tried, if the verdict is unknown."""

    question: Question
    verdict: str
    premises: Premises
    certificate: GeneralCertificate | None = None
    conclusion: GeneralConclusion | None = None
    reason: WhyNotGeneral | None = None


def reason_for(failure: NoProof | Rejected) -> WhyNotGeneral:
    return failure.reason if isinstance(failure, NoProof) else CheckerRefused(str(failure))


def _needs_an_argument(question: Question) -> bool:
    """Positivity, bounds and local stability without disease follow from the groundwork alone."""
    return NEEDS.get(question) != [set()]


def equations_of(results: Results, keeps_totals: bool = False) -> ModelEquations:
    """Raises NoProof if no general theorem can be sought."""
    if results.at is None and results.varies_in_time:
        raise NoProof(NotFound.CHANGES_IN_TIME)
    if results.definition.size > _MOST_STATES or not results.structure.is_written_out:
        raise NoProof(TooManyStates(_MOST_STATES))
    return budgeted(lambda: ModelEquations(results.instant, keeps_totals))


class GeneralProver:
    def __init__(self, results: Results, equations: ModelEquations) -> None:
        self.results, self.equations = results, equations
        self.checker = GeneralChecker(equations)
        names, instant = results.state_names, results.instant
        is_empty = (results.free_state.state == 0) & ~instant.at_risk
        self._hints = Hints(
            frozenset(names[at] for at in np.flatnonzero(is_empty)),
            dict(zip(names, instant.values.initial_state.tolist(), strict=True)),
        )
        self._groundworks: dict[str, Groundwork] = {}

    def groundwork(self, premises: Premises) -> Groundwork:
        key = json.dumps(premises)
        if key not in self._groundworks:
            self._groundworks[key] = Groundwork(self.equations, premises, self._hints)
        return self._groundworks[key]

    def findings(self, question: Question) -> list[GeneralFinding]:
        """The theorem as it stands and, if that is not proved, with the premises that prove it."""
        basic = self.basic_premises(question)
        plain = self.decide(question, basic)
        if plain.verdict == "proved" or not _needs_an_argument(question):
            return [plain]
        further = self._with_further_premises(question, basic)
        return [plain, further] if further else [plain]

    def basic_premises(
        self, question: Question, premises: Sequence[StoredPremise] = ()
    ) -> Premises:
        """With those that the model needs to stay positive and bounded, and to have an R0."""
        found = list(premises)
        found += [p for p in finding_premises.sign_premises(self.equations) if p not in found]
        stages: list[Callable[[Groundwork], object]] = [lambda ground: ground.region]
        if question.about != "solutions":
            try:
                system = self.groundwork(found).system
                found += budgeted(lambda: finding_premises.share_premises(system))
                imports = budgeted(
                    lambda: finding_premises.importing_parameters(self.equations, system)
                )
            except (NoProof, Rejected):
                return found
            found += map(finding_premises.zero_premise, imports)
            stages.append(lambda ground: ground.threshold)
        if question.scope == "bounded" or _needs_an_argument(question):
            stages.append(lambda ground: ground.ceilings)
        for stage in stages:
            found = self._with_inequalities(found, stage) or found
        return found

    def decide(self, question: Question, premises: Premises) -> GeneralFinding:
        """Proves or refutes it, with just these premises."""
        found = self.attempt(question, premises)
        if found.verdict == "proved" or question.about == "solutions":
            return found
        ground = self.groundwork(premises)
        try:
            return ground.once(("refuted", question), lambda: self._refute(question, ground))
        except (NoProof, Rejected):
            return found

    def _refute(self, question: Question, ground: Groundwork) -> GeneralFinding:
        certificate = ground.certificate(ground.local_setting, with_ceilings=False)
        certificate["arguments"] = [dict(find_counterexample(ground.local_setting, question))]
        conclusion = budgeted(lambda: self.checker.conclude(question, "refuted", certificate))
        return GeneralFinding(question, "refuted", ground.premises, certificate, conclusion)

    def attempt(self, question: Question, premises: Premises) -> GeneralFinding:
        """Tries only to prove it."""
        try:
            return self._proved(question, self.groundwork(premises))
        except (NoProof, Rejected) as failure:
            return GeneralFinding(question, "unknown", premises, reason=reason_for(failure))

    def _with_inequalities(
        self, premises: Premises, attempt: Callable[[Groundwork], object]
    ) -> Premises | None:
        """The premises, with the inequalities that make the attempt succeed. None if none do."""
        for _ in range(_MOST_ROUNDS):
            ground = self.groundwork(premises)
            try:
                attempt(ground)
            except SignNotShown as needed:
                more = [p for p in _inequalities(ground, needed) if p not in premises]
                if not more:
                    return None
                premises = self._without_implied([*premises, *more])
            except (NoProof, Rejected):
                return None
            else:
                return premises
        return None

    def _without_implied(self, premises: Premises) -> Premises:
        """Drops each inequality that the others imply, as p < 1 does p <= 1."""
        for premise in list(premises):
            others = [other for other in premises if other is not premise]
            # That a parameter is positive is always implied, and is there only to be read.
            is_sign = premise in finding_premises.sign_premises(self.equations)
            if (
                premise["relation"] != "="
                and not is_sign
                and _is_implied(self.groundwork(others), premise)
            ):
                premises = others
        return premises

    def _with_further_premises(self, question: Question, basic: Premises) -> GeneralFinding | None:
        def proves(ground: Groundwork) -> GeneralFinding:
            return self._proved(question, ground)

        if premises := self._with_inequalities(basic, proves):
            return self.attempt(question, premises)

        def is_proved(zeros: Premises) -> bool:
            return self.attempt(question, basic + zeros).verdict == "proved"

        # Deaths from the disease come first in the list, and often are all that stands in the way.
        zeros = self._switched_off(basic)
        needed = next(
            (some for some in (zeros[:1], zeros[:2], zeros) if some and is_proved(some)), []
        )
        if not needed:
            return None
        for zero in reversed(needed):
            others = [other for other in needed if other is not zero]
            if others and is_proved(others):
                needed = others
        return self.attempt(question, basic + needed)

    def _switched_off(self, basic: Premises) -> Premises:
        """A zero for each complicating parameter that the model can do without and keep its R0."""
        try:
            setting = self.groundwork(basic).local_setting
        except (NoProof, Rejected):
            return []
        zeros: Premises = []
        for parameter in finding_premises.complicating_parameters(setting):
            trial = [*zeros, finding_premises.zero_premise(parameter)]
            try:
                if any(map(any, self.groundwork(basic + trial).threshold.F)):
                    zeros = trial
            except (NoProof, Rejected):
                continue
        return zeros

    def _proved(self, question: Question, ground: Groundwork) -> GeneralFinding:
        return ground.once(question, lambda: self._prove(question, ground))

    def _prove(self, question: Question, ground: Groundwork) -> GeneralFinding:
        if question not in NEEDS:
            raise NoProof(NotFound.NO_ARGUMENT)
        if question.about != "solutions" and not self.equations.infected:
            raise NoProof(NotFound.NO_INFECTION)
        setting: Setting | None = None
        found: dict[ArgumentSearch, dict[str, object]] = {}
        if question.about != "solutions":
            setting, found = ground.local_setting, _arguments(ground, NEEDS[question])
            if any(search.needs_long_run for search in found):
                setting = ground.setting
        certificate = ground.certificate(setting, with_ceilings=question.scope == "bounded")
        certificate["arguments"] = list(found.values())
        if ground.premises:
            values = finding_premises.example_values(ground.system, setting, question.when)
            if values is None:
                raise NoProof(NotFound.NO_VALUES_MEET_PREMISES)
            certificate["example"] = values
        conclusion = budgeted(lambda: self.checker.conclude(question, "proved", certificate))
        return GeneralFinding(question, "proved", ground.premises, certificate, conclusion)


def _inequalities(ground: Groundwork, needed: SignNotShown) -> Premises:
    try:
        for sign in (needed, *needed.alternatives):
            find = functools.partial(finding_premises.inequalities_for, ground.system, sign)
            if found := budgeted(find):
                return found
        return []
    except (NoProof, Rejected):
        return []


def _is_implied(ground: Groundwork, premise: StoredPremise) -> bool:
    try:
        return budgeted(lambda: finding_premises.is_implied(ground.system, premise))
    except (NoProof, Rejected):
        return False


def _arguments(
    ground: Groundwork, options: list[set[Shows]]
) -> dict[ArgumentSearch, dict[str, object]]:
    """Arguments that together show all of one of the options."""
    failures: list[NoProof | Rejected] = []
    for needed in options:
        found: dict[ArgumentSearch, dict[str, object]] = {}
        try:
            for fact in sorted(needed, key=lambda fact: fact.value):
                if not any(fact in KINDS[search.rule].shows for search in found):
                    found |= _argument(ground, fact)
        except (NoProof, Rejected) as failure:
            # A failure to show attraction goes last, as it says little about any other theorem.
            failures.insert(len(failures) if Shows.ATTRACTS in needed else 0, failure)
        else:
            return found
    raise _most_useful(failures)


def _argument(ground: Groundwork, fact: Shows) -> dict[ArgumentSearch, dict[str, object]]:
    failures: list[NoProof | Rejected] = []
    for search in SEARCHES:
        if fact in KINDS[search.rule].shows:
            try:
                return {search: _found(ground, search)}
            except (NoProof, Rejected) as failure:
                failures.append(failure)
    raise _most_useful(failures)


def _found(ground: Groundwork, search: ArgumentSearch) -> dict[str, object]:
    setting = ground.setting if search.needs_long_run else ground.local_setting
    return ground.once(search, lambda: dict(search.find(setting)))


def _most_useful(failures: list[NoProof | Rejected]) -> NoProof | Rejected:
    """The first that may become a premise, or else the first."""
    signs = [failure for failure in failures if isinstance(failure, SignNotShown)]
    return (signs or failures or [NoProof(NotFound.NO_ARGUMENT)])[0]
