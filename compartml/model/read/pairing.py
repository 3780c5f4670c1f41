"""Pairs what one equation loses with what others gain, among pieces that have the same core.

With the core I, take

    I' = ... - (gamma + mu)*I
    R' = ... + p*gamma*I
    D' = ... + (1 - p)*gamma*I

The gains add up to gamma, and the loss of I holds that much. So I is the source of both, and a
loss of mu is left over. Gains that would take more than a compartment loses get no source.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from compartml.diagnostics import fault
from compartml.expr.tree import ZERO, Num, Ref, add, mul
from compartml.model.definition import Definition
from compartml.model.read.pieces import EquationTerm, Multiples, TermPiece, combined


class PairedPiece(NamedTuple):
    """A gain with the compartments that it comes from, or a piece left over, with none."""

    sources: tuple[Ref, ...]
    piece: TermPiece


def pair(pieces: list[TermPiece], definition: Definition) -> list[PairedPiece]:
    """Pairs pieces with one core. Where gains compete for a loss, the earlier ones win."""
    gains = [piece for piece in pieces if piece.sign > 0]
    losses = [piece for piece in pieces if piece.sign < 0]
    paired = []
    for source in dict.fromkeys(loss.compartment for loss in losses):
        own_losses = [loss for loss in losses if loss.compartment == source]
        if not own_losses or _is_driven_by_another(own_losses[0], definition):
            continue
        matched = _covered([gain for gain in gains if gain.compartment != source], own_losses)
        if not matched:
            continue
        moved = combined(gain.multiples for gain in matched)
        spent = [loss for loss in own_losses if loss.multiples.keys() & moved.keys()]
        gains = [gain for gain in gains if gain not in matched]
        # With gains left, another compartment's loss may be the source of those.
        partners = [] if gains else _partners(source, moved, losses, definition)
        losses = [loss for loss in losses if loss not in spent and loss not in partners]
        sources = (source, *(partner.compartment for partner in partners))
        paired += [PairedPiece(sources, _with_role(gain, spent)) for gain in matched]
        if remainder := _remainder(spent, moved):
            losses.append(remainder)
    return paired + [PairedPiece((), piece) for piece in gains + losses]


def _is_driven_by_another(loss: TermPiece, definition: Definition) -> bool:
    """As S' = -p*mu*I is. It corrects the births into S, and moves nobody out of S."""
    return isinstance(loss.core, Ref) and not loss.reads_own_compartment(definition)


def _covered(gains: list[TermPiece], losses: list[TermPiece]) -> list[TermPiece]:
    """The gains that together take no more of any monomial than the losses give.

    While they take too much, the last gain that adds to the excess is dropped.
    """
    available = combined(loss.multiples for loss in losses)
    gains = list(gains)
    while True:
        taken = combined(gain.multiples for gain in gains)
        excess = set()
        for key, multiple in taken.items():
            given = available[key].number if key in available else 0
            if multiple.number > max(given, 0):
                excess.add(key)
        if not excess:
            return gains if taken.keys() & available.keys() else []
        gains.remove(next(gain for gain in reversed(gains) if gain.multiples.keys() & excess))


def _partners(
    source: Ref, moved: Multiples, losses: list[TermPiece], definition: Definition
) -> list[TermPiece]:
    """The very same loss from other compartments, as when a virus enters a cell: T + V -> I."""
    return [
        loss
        for loss in losses
        if loss.compartment != source
        and loss.reads_own_compartment(definition)
        and not combined([loss.multiples], [moved])
    ]


def _remainder(spent: list[TermPiece], moved: Multiples) -> TermPiece | None:
    """What is left of these losses once `moved` has gone to other compartments."""
    rest = combined((loss.multiples for loss in spent), [moved])
    if not rest:
        return None
    positive_first = sorted(rest.values(), key=lambda multiple: multiple.number < 0)
    coefficient = add(*(mul(Num(number), monomial) for number, monomial in positive_first))
    # It matches no term as written, so it gets an empty one.
    term = EquationTerm(spent[0].term.equation, ZERO)
    return TermPiece(term, -1, coefficient, spent[0].core, rest)


def _with_role(gain: TermPiece, losses: list[TermPiece]) -> TermPiece:
    """The gain, with its own role or else that of the losses that it pairs with."""
    roles = {loss.role for loss in losses if loss.multiples.keys() & gain.multiples.keys()}
    if roles <= {None}:
        return gain
    if gain.role is None and len(roles) == 1:
        return replace(gain, role=roles.pop())
    # Any loss is a transition to the compartment that it leaves, so that mark contradicts none.
    is_contradicted = gain.role == "transition" and roles == {"infection"}
    if gain.role is not None and not is_contradicted:
        return gain
    message = "a term here is marked differently where it leaves another compartment"
    hint = "mark it in this equation only"
    raise fault("E308", gain.term.equation.place, message, hint)
