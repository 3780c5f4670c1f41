"""Tells a proof by a Goh-Volterra function whose constants the checker knows only in intervals.

If the equilibrium is rational, so are the constants, and they are written out. Otherwise each gets
a name, its value to six digits and, where that is short, the exact equation that defines it.
"""

from __future__ import annotations

import math
from fractions import Fraction

from compartml.proof.checker.basics import Number, evaluated, number
from compartml.proof.checker.certificate import ScaledVolterraStep, VolterraTerm
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.intervals import Interval
from compartml.proof.checker.scaled_terms import Powers
from compartml.proof.checker.scaled_terms import total as sum_by_key
from compartml.proof.checker.scaled_volterra import ScaledProof, scaled_volterra
from compartml.report.proof_formulas import Spelt
from compartml.report.proof_volterra import ScaledNames
from compartml.report.proof_writing import (
    ProofWriter,
    SignedTerm,
    bracketed,
    product,
    quotient,
    rounded_number,
    spelt,
    total,
)

# The intervals have about 200 digits, from which a fraction with this denominator can be told.
_LARGEST_DENOMINATOR = 10**80
_PARTS_OF_V = ("log", "linear", "quadratic")


def tell_scaled_volterra(writer: ProofWriter, facts: Facts, step: ScaledVolterraStep) -> None:
    proof = scaled_volterra(facts.copy(), step)
    system = proof.system
    scaled = ScaledNames(writer, system.originals, system.absent)
    constants = _WrittenAmounts(writer, facts, step, proof)
    told = [(at, term) for at, term in enumerate(step["terms"]) if term["kind"] != "relation"]
    monomials = [*step["means"], *(term[part] for _, term in told for part in ("of", "times"))]
    used = {at for powers in monomials for at, count in enumerate(powers) if count}
    definitions = [
        spelt("{} = {}", scaled.u[at], quotient(scaled.forms[at], constants.levels[at]))
        for at in sorted(used - system.absent)
    ]

    function: list[SignedTerm] = []
    decline: list[SignedTerm] = []
    conditions = []
    for powers, amount in zip(step["means"], constants.means, strict=True):
        part, is_absent = scaled.monomial(powers), system.has_absent(tuple(powers))
        decline.append((False, product([amount, part if is_absent else scaled.G(part)])))
        conditions.append(spelt("{} = 0", part) if is_absent else scaled.is_one(powers))
    for at, term in told:
        written = product([constants.amounts[at], *_factors(term, scaled, constants.levels)])
        (function if term["kind"] in _PARTS_OF_V else decline).append((False, written))
        if term["kind"] == "square" and proof.level_set.is_positive(tuple(term["times"])):
            conditions.append(scaled.is_one(term["of"]))
    scaled.tell(definitions, function, decline)
    constants.tell()
    scaled.tell_invariance(facts, conditions)
    _tell_level_set(writer, scaled, proof, used)


def _factors(term: VolterraTerm, scaled: ScaledNames, levels: list[Spelt]) -> list[Spelt]:
    """The term, but for its amount."""
    square = [scaled.square(term["of"]), scaled.monomial(term["times"])]
    if term["kind"] == "square":
        return square
    if term["kind"] == "quadratic":
        return [quotient(product(square), spelt("2"))]
    at = term["of"].index(1)
    return [scaled.u[at]] if term["kind"] == "linear" else [levels[at], scaled.G(scaled.u[at])]


class _WrittenAmounts:
    """How the levels, the amounts of the terms and those of the means are written."""

    def __init__(
        self, writer: ProofWriter, facts: Facts, step: ScaledVolterraStep, proof: ScaledProof
    ) -> None:
        self._writer, self._step, self._proof = writer, step, proof
        self._values: list[Spelt] = []
        self.levels = [bracketed(writer.poly(g, writer.stars)) for g in proof.system.originals]
        if exact := _exact_amounts(facts, step, proof):
            self.amounts, self.means = (list(map(writer.number, part)) for part in exact)
            return
        self.means = [self._named(amount, is_weight=False) for amount in proof.cancelled.means]
        self.amounts = []
        for at, term in enumerate(step["terms"]):
            if term["kind"] == "relation":  # It is zero, and is not told.
                self.amounts.append(spelt("0"))
            elif at in proof.cancelled.solved:
                is_weight = term["kind"] in _PARTS_OF_V
                self.amounts.append(self._named(proof.cancelled.amounts[at], is_weight))
            else:
                self.amounts.append(writer.number(term["amount"]))

    def _named(self, value: Interval, is_weight: bool) -> Spelt:
        preferred = ("c", "C", "w", "chi") if is_weight else ("a", "b", "A", "theta")
        name = self._writer.numbered(*preferred)
        self._values.append(spelt("{} ~ {}", name, rounded_number(value)))
        return name

    def tell(self) -> None:
        if not self._values:
            return
        writer = self._writer
        if any(term["kind"] == "relation" for term in self._step["terms"]):
            writer.say(
                "The constants solve the linear equations that match the two sides, given how the "
                "scaled sizes depend on each other."
            )
        else:
            equations = [self._balance(powers, []) for powers in self._proof.cancelled.conditions]
            for powers, name in zip(self._step["means"], self.means, strict=True):
                equations.append(self._balance(tuple(powers), [(False, name)]))
            writer.say("Matching the two sides defines the constants: {}.", equations)
        writer.say(
            "Interval arithmetic shows that these equations have a positive solution, with {}.",
            self._values,
        )

    def _balance(self, monomial: Powers, left: list[SignedTerm]) -> Spelt:
        """That the coefficient of a monomial, plus what is in `left`, is zero."""
        sides: dict[bool, list[SignedTerm]] = {True: left, False: []}
        for amount, adds in zip(self.amounts, self._proof.adds, strict=True):
            for (powers, of_levels), rate in adds.items():
                if powers == monomial:
                    above = product(
                        [self._writer.number(abs(rate)), amount, *self._in(of_levels, 1)]
                    )
                    sides[rate > 0].append(
                        (False, quotient(above, product(self._in(of_levels, -1))))
                    )
        if left and len(left) > 1:  # The constant stands alone on its side.
            name, *gains = left
            return spelt("{} = {}", name[1], total(sides[False] + [(True, g) for _, g in gains]))
        return spelt("{} = {}", total(sides[True]), total(sides[False]))

    def _in(self, of_levels: Powers, sign: int) -> list[Spelt]:
        """The levels that have a power of this sign, each as often as that power says."""
        pairs = zip(self.levels, of_levels, strict=True)
        return [level for level, count in pairs for _ in range(count * sign)]


def _exact_amounts(
    facts: Facts, step: ScaledVolterraStep, proof: ScaledProof
) -> tuple[list[Number], list[Number]] | None:
    """The amounts of the terms and of the means as fractions, if those make the identity exact."""
    point = facts.equilibrium
    if point is None or not point.is_exact:
        return None
    levels = [evaluated(g, point.centre) or number(1) for g in proof.system.originals]
    guesses = (Fraction(str(amount.middle)) for amount in proof.cancelled.amounts)
    amounts = [number(guess.limit_denominator(_LARGEST_DENOMINATOR)) for guess in guesses]
    left_over = sum_by_key(
        {powers: -amount * rate * math.prod(map(pow, levels, of_levels))}
        for amount, adds in zip(amounts, proof.adds, strict=True)
        for (powers, of_levels), rate in adds.items()
    )
    means = list(map(tuple, step["means"]))
    if left_over.keys() - {proof.system.one} != set(means):
        return None
    return amounts, [left_over[powers] for powers in means]


def _tell_level_set(
    writer: ProofWriter, scaled: ScaledNames, proof: ScaledProof, used: set[int]
) -> None:
    """`used` are the variables that a reader has been given a name for."""
    system = proof.system

    def at_equilibrium(variables: set[int]) -> list[Spelt]:
        has_sizes = any(system.originals[at].is_generator for at in variables)
        return [
            spelt("{} = {}", scaled.forms[at], writer.poly(system.originals[at], writer.stars))
            for at in sorted(variables)
            if system.originals[at].is_generator or (at in used and not has_sizes)
        ]

    known = proof.fixed_at_once
    if settled := at_equilibrium(known):
        writer.say("Hence {}.", settled)
    for at, is_relation, fixed in proof.level_set.deductions:
        source = "Since {} is constant, its equation"
        if is_relation:
            source = "Written in the other sizes, {}"
        # Once every compartment is settled, what follows for their sums needs no telling.
        if all(v in known for v, g in enumerate(system.originals) if g.is_generator):
            break
        if settled := at_equilibrium(fixed - known):
            writer.say(f"{source} gives {{}}.", scaled.forms[at], settled)
        elif fixed == known:
            writer.say(f"{source} fixes the ratio of two of its terms.", scaled.forms[at])
        known = fixed
    if proof.rest:
        writer.say(
            "That leaves a stable linear equation for {}, whose only bounded solution is constant.",
            [writer.sizes[at] for at in proof.rest],
        )
    writer.say(
        "So the only such orbit is the equilibrium. {} is least there, so no other orbit comes "
        "from it, and it is the whole limit set.",
        scaled.V,
    )
