"""SBML reactions as flows."""

from __future__ import annotations

import math
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

import libsbml

from compartml.exchange.sbml.document import inexpressible, own_annotation
from compartml.exchange.sbml.draft import DraftFlow, Side
from compartml.exchange.sbml.mathml import as_number
from compartml.exchange.sbml.quantities import Quantities, description
from compartml.expr.tree import ONE, Expr, Num, Ref, mul
from compartml.model.parts import ROLES


class _Participant(NamedTuple):
    """A species that a reaction changes. The sign is -1 for a reactant and 1 for a product."""

    sign: int
    stoichiometry: Expr
    name: str


def add_reactions(quantities: Quantities) -> None:
    """Call this last, when it is known which reactions the other formulas read."""
    reactions = list(quantities.model.reactions)
    rates = [_rate(quantities, reaction) for reaction in reactions]
    participants = [_participants(quantities, reaction) for reaction in reactions]
    for reaction, rate, members in zip(reactions, rates, participants, strict=True):
        _add_flows(quantities, reaction, rate, members)


def _rate(quantities: Quantities, reaction: libsbml.Reaction) -> Expr:
    """The kinetic law. Its local parameter k becomes the parameter reaction_k."""
    law, draft, local = reaction.getKineticLaw(), quantities.draft, {}
    for parameter in law.local_parameters if law.getLevel() > 2 else law.parameters:
        name = draft.fresh(f"{reaction.getId()}_{parameter.getId()}")
        value = parameter.getValue() if parameter.isSetValue() else math.nan
        draft.parameters[name] = None if math.isnan(value) else quantities.formulas.number(value)
        draft.descriptions[name], local[parameter.getId()] = description(parameter), Ref(name)
    where = f"the kinetic law of '{reaction.getId()}'"
    return quantities.cancelled(as_number(quantities.formulas.read(law.getMath(), where, local)))


def _participants(quantities: Quantities, reaction: libsbml.Reaction) -> list[_Participant]:
    """The reactants and products, except those that SBML holds fixed or sets by a rule."""
    model, found = quantities.model, []
    for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
        for reference in side:
            id_ = reference.getSpecies()
            if quantities.is_changed_by_reactions(id_):
                factor = model.getSpecies(id_).getConversionFactor() or model.getConversionFactor()
                count = _stoichiometry(quantities, reaction, reference)
                count = mul(count, quantities.symbol(factor) if factor else ONE)
                found.append(_Participant(sign, count, quantities.names[id_]))
    return found


def _stoichiometry(
    quantities: Quantities, reaction: libsbml.Reaction, reference: libsbml.SpeciesReference
) -> Expr:
    where = f"the stoichiometry of '{reference.getSpecies()}' in '{reaction.getId()}'"
    if reference.isSetStoichiometryMath():
        return as_number(
            quantities.formulas.read(reference.getStoichiometryMath().getMath(), where)
        )
    if reference.isSetId() and not quantities.is_plain(reference.getId()):
        return quantities.symbol(reference.getId())
    if math.isnan(reference.getStoichiometry()):
        raise inexpressible(f"{where}, which has no value")
    return quantities.formulas.number(reference.getStoichiometry() / reference.getDenominator())


def _add_flows(
    quantities: Quantities, reaction: libsbml.Reaction, rate: Expr, members: list[_Participant]
) -> None:
    """Adds one flow for the fixed stoichiometries, and one for each that is a formula."""
    draft, name = quantities.draft, quantities.names[reaction.getId()]
    sources: Side = []
    targets: Side = []
    net: dict[str, Fraction] = defaultdict(Fraction)
    varying = [member for member in members if not isinstance(member.stoichiometry, Num)]
    for sign, count, species in members:
        if isinstance(count, Num) and count.value:
            side = targets if sign * count.value > 0 else sources
            side.append((abs(count.value), species))
            net[species] += sign * count.value
    has_flow = any(net.values())
    if varying or not has_flow or reaction.getId() in quantities.read:
        draft.lets[name], rate = rate, Ref(name)
    if has_flow:
        role = own_annotation(reaction).get("role")
        role = role if role in ROLES else None
        draft.flows.append(DraftFlow(name, sources, targets, rate, description(reaction), role))
    for sign, count, species in varying:
        one: Side = [(Fraction(1), species)]
        sources, targets = (one, []) if sign < 0 else ([], one)
        draft.flows.append(
            DraftFlow(draft.fresh(f"{name}_{species}"), sources, targets, mul(count, rate))
        )
        draft.note(
            "A stoichiometry that is a formula makes a flow of its own. The equations are the "
            "same, but a stochastic run would not be."
        )
