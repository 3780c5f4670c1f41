"""A global proof under construction."""

from __future__ import annotations

from compartml.proof.checker.basics import Poly, Rejected
from compartml.proof.checker.certificate import Step
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.steps import apply_steps


class Argument:
    """A growing list of steps, and the `facts` that they show about a solution's limit set.

    A search may propose any step, since only those that the checker accepts are kept.
    `populations` are the totals that are worth trying in one.
    """

    def __init__(self, facts: Facts, populations: list[Poly]) -> None:
        self.facts = facts
        self.populations = populations
        self.steps: list[Step] = []

    def branch(self) -> Argument:
        """A copy, for steps that are to be dropped unless they end the proof."""
        other = Argument(self.facts, self.populations)
        other.steps = list(self.steps)
        return other

    @property
    def is_complete(self) -> bool:
        """Whether the limit set is known to be one point."""
        return not self.facts.free or self.facts.is_at_equilibrium

    def add(self, step: Step | None) -> bool:
        """Whether the step was accepted. None stands for a step that was not found."""
        if step is None:
            return False
        trial = self.facts.copy()
        try:
            apply_steps(trial, [step])
        except Rejected:
            return False
        self.facts = trial
        self.steps.append(step)
        return True
