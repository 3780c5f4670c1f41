"""The steps of a global proof. Each learns something about the limit set of a solution.

For an SIR model with births and R0 < 1, a comparison step shows S <= S0 on the limit set, and a
Lyapunov step then shows I = 0. From that R = 0 and S = S0 follow, so the limit set is one point.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker import (
    barrier,
    compound,
    decay,
    persistence,
    planar,
    repulsion,
    scaled_volterra,
    sublinear,
    volterra,
)
from compartml.proof.checker.basics import require
from compartml.proof.checker.certificate import Step
from compartml.proof.checker.facts import Facts

# These may be used only under the premise that every size starts positive.
NEED_A_POSITIVE_START = {"persistence", "interior", "volterra", "compound", "planar"}


def apply_steps(facts: Facts, steps: Sequence[Step]) -> None:
    """Checks each step in turn, and adds what it shows to `facts`."""
    for step in steps:
        has_ended = facts.is_settled_inside or facts.is_at_equilibrium
        require(not has_ended, "a step follows the one that ends the proof")
        require(
            not (facts.system.corners and step["rule"] in NEED_A_POSITIVE_START),
            "the step needs rational equations",
        )
        if step["rule"] == "linear":
            decay.linear(facts, step)
        elif step["rule"] == "comparison":
            decay.comparison(facts, step)
        elif step["rule"] == "lyapunov":
            decay.lyapunov(facts, step)
        elif step["rule"] == "majorant":
            decay.majorant(facts, step)
        elif step["rule"] == "barrier":
            barrier.barrier(facts, step)
        elif step["rule"] == "repulsion":
            repulsion.repulsion(facts, step, apply_steps)
        elif step["rule"] == "scaled_volterra":
            scaled_volterra.scaled_volterra(facts, step)
        elif step["rule"] == "sublinear":
            sublinear.sublinear(facts, step)
        elif step["rule"] == "persistence":
            persistence.persistence(facts, step)
        elif step["rule"] == "interior":
            persistence.interior(facts, step)
        elif step["rule"] == "volterra":
            volterra.volterra(facts, step)
        elif step["rule"] == "planar":
            planar.planar(facts, step)
        else:
            compound.compound(facts, step)
        facts.propagate()
