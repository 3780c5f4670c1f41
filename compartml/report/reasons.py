"""The words for the reasons and caveats of an analysis.

It imports nothing else of report/, so that a sweep, a fit or a claim can quote a reason too.
"""

from __future__ import annotations

from compartml.analysis import Cause, Caveat, Fate, Missing, Qualification

# Each is a clause that can follow "There is no R0: ". {0} and {1} are what the cause is about,
# and {all} is the whole list.
_CLAUSES = {
    Cause.NO_INFECTION: "no flow in this model is an infection that leads to further infections",
    Cause.HIDDEN_IN_LEVELS: (
        "this model is too large to look for infection between levels; keep the healthy and the "
        "infected in separate compartments, not in levels of one"
    ),
    Cause.NO_VALUES: "there is no value for {all}",
    Cause.NO_PERIODIC_R0: (
        "the rates are periodic, but the periodic R0 does not apply: {because}. --at T gives the "
        "number with the rates held as they are at time T"
    ),
    Cause.NO_FINITE_DERIVATIVE: (
        "a rate has no finite slope where nobody is infected, as with I^p for p < 1, so the model "
        "cannot be linearised there"
    ),
    Cause.NEGATIVE_INFECTION: "the rate at which {1} causes new cases in {0} is negative",
    Cause.FALLS_WHEN_EMPTY: (
        "{0} falls as {1} grows, even when {0} is empty, which the next-generation method does "
        "not allow"
    ),
    Cause.DEAD_END_WITHOUT_EXIT: (
        "{all} counts as infected and has no exit, so V has no inverse. It infects no one at "
        "these values: take it out of the force of infection, into a compartment of its own if it "
        "is a level"
    ),
    Cause.NEVER_EMPTIES: (
        "{all} would not empty even with no new infections: either it has no exit, so that one "
        "case infects without limit, or infected births outrun its exits, and then that flow can "
        "be marked `as infection`"
    ),
    Cause.NO_STABLE_REST: (
        "even without infection the model does not come to rest, so no disease-free equilibrium "
        "is stable"
    ),
    Cause.NOT_AT_REST: (
        "the state that was found for it is not at rest under the model's own rates, so the "
        "number is withheld"
    ),
    Cause.INFECTION_RETURNS: (
        "the infected compartments do not stay empty at the disease-free state, so the number is "
        "withheld; check the infected set with --why, and state it with `infected ...`"
    ),
    Cause.NOT_LINEAR: (
        "a rate jumps or bends without limit as the first case appears, as I/(I + 0) does, so the "
        "model cannot be linearised at the disease-free state"
    ),
    Cause.WRONG_GROWTH: (
        "a trace of infection does not grow or fade as the next-generation matrix says it should, "
        "so the number is withheld"
    ),
    Cause.CYCLE_NEEDS_VALUES: "it needs a value for every parameter and population",
    Cause.PERIOD_TOO_SHORT: "a period is too short for the solver to resolve in this unit of time",
    Cause.SOLVER_FAILED: "over one period, {0}",
    Cause.PERIODS_DO_NOT_FIT: "the periods do not fit together",
    Cause.PARAMETER_DRIFTS: "a recurring event gives {0} a new value in each period",
    Cause.NO_CYCLE: "the disease-free dynamics settle into no cycle with the period of the rates",
    Cause.EMPTY_CYCLE: "a population has no periodic disease-free solution with individuals in it",
    Cause.GROWTH_NOT_FOUND: "the growth over one period did not converge",
    Cause.NO_BALANCE: "no rate of infection balances the losses over a period",
    Cause.NO_EQUILIBRIUM: "there is no disease-free equilibrium for a branch to leave",
    Cause.ON_A_SWITCH: (
        "the disease-free state lies on a switch, where the rates have no derivative"
    ),
    Cause.CONTINUUM: (
        "the disease-free state is one of a continuum, so zero is not a simple eigenvalue"
    ),
    Cause.TWO_STRAINS: "two strains reach R0 = 1 together, so zero is not a simple eigenvalue",
    Cause.NOT_SMOOTH: "a rate has no finite second derivative where nobody is infected",
    Cause.FLAT: "the coefficient a is zero, so higher terms decide",
    Cause.NO_BRANCH: (
        "no branch of equilibria was found on the side that the coefficient a points to"
    ),
    Cause.NO_INFECTING_FLOW: "no flow in this model is an infection",
    Cause.CHANGES_IN_TIME: "the rates change in time or with events",
    Cause.TOO_MANY_STATES: "it is computed for up to {0} states",
    Cause.IMPORTED: "infection is imported, so it never dies out for good",
    Cause.NOT_INDEPENDENT: "the first cases do not act independently of each other",
}
_CAVEATS = {
    Qualification.PERIODIC: "R0 is the periodic one.",
    Qualification.RATES_HELD: "The analysis is for the rates held as they are at t = {t:g}.",
    Qualification.SEVERAL_CONTAGIONS: (
        "More than one thing spreads by contact and could be the disease. `compartml analyze` "
        "names them; say which you mean with `infected ...`."
    ),
    Qualification.WITHOUT_IMPORTATION: "R0 is computed without importation.",
    Qualification.AT_INITIAL_SIZE: (
        "A population has no disease-free equilibrium, so R0 is evaluated at its initial size."
    ),
}
# Each completes "The population ...".
FATES = {
    Fate.GROWS: "grows without bound",
    Fate.RESTLESS: "does not come to rest",
    Fate.DIES_OUT: "dies out",
    Fate.DRAINS: "drains into compartments that take no part in infection",
}


def reason_text(missing: Missing) -> str:
    """A clause, with no capital and no full stop."""
    because = "" if missing.because is None else reason_text(missing.because)
    names = ", ".join(missing.about)
    clause = _CLAUSES[missing.cause].format(*missing.about, all=names, because=because)
    return clause if missing.t is None else f"at t = {missing.t:.4g}, {clause}"


def caveat_text(caveat: Caveat) -> str:
    return _CAVEATS[caveat.qualification].format(t=caveat.t)
