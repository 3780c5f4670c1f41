"""The warnings that a run gives to its reader."""

from __future__ import annotations

from compartml.solve.stochastic.effort import LongWait


def describe_wait(wait: LongWait) -> str:
    outcome = f"this takes roughly {_in_words(wait.seconds)}"
    if wait.jumps > wait.most_jumps:
        outcome += f", and fails at the limit of {wait.most_jumps:,} jumps"
    return (
        f"An exact run of this model makes about {wait.jumps:.2g} jumps, unless it dies out early, "
        f"so {outcome}. --leap (leap=True in Python) is far faster"
    )


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return "a minute"
