"""What each id of an SBML model becomes: a compartment, a parameter or a let.

    changed by reactions or by a rate rule      a compartment
    given by an assignment rule                 a let
    anything else                               a parameter

A spec holds each species as an amount. In SBML's formulas its id usually means a concentration, so
it is read as amount/volume. A constant volume of 1 is left out. Where a rate rule drives a
concentration in a changing volume, that concentration is the state, and the amount is a let.
"""

from __future__ import annotations

import math

import libsbml

from compartml.errors import InputError
from compartml.exchange.sbml.document import inexpressible
from compartml.exchange.sbml.draft import Draft
from compartml.exchange.sbml.mathml import NOT_A_NUMBER, MathReader, as_number
from compartml.expr.tree import ONE, ZERO, Expr, Ref, div, mul, product, split_product, walk

# Words that cannot be names, or that would join a line to the next.
_UNFIT = ("t", "at", "if", "not", "and", "or", "then", "else")


class Quantities:
    """The ids of a model. `names` has the name that each gets in the spec."""

    def __init__(self, model: libsbml.Model, draft: Draft) -> None:
        self.model, self.draft = model, draft
        self.formulas = MathReader(model, draft, self.symbol, self._rate_of)
        references = [ref for r in model.reactions for ref in (*r.reactants, *r.products)]
        self._species = {each.getId(): each for each in model.species}
        self._volumes = {each.getId(): each for each in model.compartments}
        others = (*model.parameters, *(ref for ref in references if ref.isSetId()))
        self._elements = self._species | self._volumes | {each.getId(): each for each in others}
        self._reactions = {each.getId(): each for each in model.reactions}
        self.rules = {rule.getVariable(): rule for rule in model.rules if rule.isSetMath()}
        self._initial = {a.getSymbol(): a for a in model.initial_assignments if a.isSetMath()}
        self._assigned = {a.getVariable() for e in model.events for a in e.event_assignments}
        self._reacting = {ref.getSpecies() for ref in references}
        named = {*self.rules, *self._initial, *self._assigned, *self._reacting}
        if unknown := named - self._elements.keys():
            raise _undeclared(min(unknown))
        draft.taken |= {*self._elements, *self._reactions, *_UNFIT}
        self.names = {id_: self._name(id_) for id_ in (*self._elements, *self._reactions)}
        # The ids that formulas have read so far.
        self.read: set[str] = set()
        # For each state whose rateOf(...) is read, the name of the let that holds its derivative.
        self.rates: dict[str, str] = {}
        # For each species that is held as a concentration, the name of that state.
        self.concentrations = {
            id_: draft.fresh(f"{id_}_concentration")
            for id_, species in self._species.items()
            if self._has_rate_rule(id_)
            and self._is_concentration(species)
            and species.getCompartment() in self.rules
        }

    def _name(self, id_: str) -> str:
        if id_ not in _UNFIT:
            return id_
        name = self.draft.fresh(id_ + "_")
        self.draft.note(f"'{id_}' is a word of the language, so it is renamed '{name}'.")
        return name

    def _has_rate_rule(self, id_: str) -> bool:
        return id_ in self.rules and self.rules[id_].isRate()

    def is_plain(self, id_: str) -> bool:
        """Whether its attribute gives its value for all time."""
        return not (id_ in self.rules or id_ in self._initial or id_ in self._assigned)

    def is_changed_by_reactions(self, id_: str) -> bool:
        species = self._species.get(id_)
        if species is None or id_ not in self._reacting:
            return False
        return not (species.getBoundaryCondition() or species.getConstant() or id_ in self.rules)

    def _is_concentration(self, species: libsbml.Species) -> bool:
        if species.getCompartment() not in self._volumes:
            raise _undeclared(species.getCompartment())
        is_point = self._volumes[species.getCompartment()].getSpatialDimensionsAsDouble() == 0
        return not (species.getHasOnlySubstanceUnits() or is_point)

    def _is_unit(self, id_: str) -> bool:
        """Whether the id is a volume that is always 1."""
        volume = self._volumes.get(id_)
        return volume is not None and self.is_plain(id_) and _size(volume) in (1, None)

    def volume(self, id_: str) -> Expr:
        """What turns the value of an id in formulas into what the spec holds."""
        species = self._species.get(id_)
        is_scaled = species is not None and self._is_concentration(species)
        return self.symbol(self._species[id_].getCompartment()) if is_scaled else ONE

    def symbol(self, id_: str) -> Expr:
        """What an id means in a formula."""
        if id_ not in self.names:
            raise _undeclared(id_)
        self.read.add(id_)
        if id_ in self._volumes and _size(self._volumes[id_]) is None and self.is_plain(id_):
            self.draft.note(f"The file gives no size for '{id_}', so it is taken as 1.")
        if id_ in self.concentrations:
            return Ref(self.concentrations[id_])
        return ONE if self._is_unit(id_) else div(Ref(self.names[id_]), self.volume(id_))

    def _rate_of(self, id_: str) -> Expr:
        """What rateOf(id) means in a formula."""
        self.symbol(id_)
        species = self._species.get(id_)
        is_diluted = self.volume(id_) != ONE and species and species.getCompartment() in self.rules
        if self._has_rate_rule(id_) or (self.is_changed_by_reactions(id_) and not is_diluted):
            state = self.concentrations.get(id_, self.names[id_])
            if state not in self.rates:
                self.rates[state] = self.draft.fresh(f"{state}_rate")
            return div(
                Ref(self.rates[state]), ONE if id_ in self.concentrations else self.volume(id_)
            )
        if is_diluted or id_ in self.rules or id_ in self._reactions:
            raise inexpressible(f"rateOf({id_}), which another formula decides")
        return ZERO

    def held(self, id_: str, value: Expr) -> tuple[str, Expr]:
        """The name that holds an id, and what it holds when the id has this value."""
        if id_ in self.concentrations:
            return self.concentrations[id_], as_number(value)
        return self.names[id_], self.cancelled(mul(as_number(value), self.volume(id_)))

    def cancelled(self, expr: Expr) -> Expr:
        """Without the volumes that stand both above and below the line."""
        sign, above, below = split_product(expr)
        for volume in [factor for factor in below if isinstance(factor, Ref)]:
            if volume.name in self._volumes and volume in above:
                above.remove(volume)
                below.remove(volume)
        return product(above, below, sign)

    def declare(self) -> None:
        """Adds each species, volume and parameter to the draft."""
        for id_, element in self._elements.items():
            name, draft = self.names[id_], self.draft
            is_reference = element.getElementName() == "speciesReference"
            if is_reference and self.model.getLevel() < 3:
                continue
            draft.descriptions[name] = description(element)
            if id_ in self.rules:
                rule = self.formulas.read(self.rules[id_].getMath(), f"the rule for '{id_}'")
                name, value = self.held(id_, rule)
                if self._has_rate_rule(id_):
                    draft.equations[name] = value
                else:
                    draft.lets[name] = value
            if id_ in self.concentrations:
                draft.lets[self.names[id_]] = mul(Ref(name), self.volume(id_))
            if self._has_rate_rule(id_) or self.is_changed_by_reactions(id_):
                draft.compartments[name] = self._start(id_) or self._unset(name)
            elif self._is_unit(id_):
                draft.lets[name] = ONE
            elif id_ not in self.rules:
                draft.parameters[name] = self._start(id_)

    def _unset(self, name: str) -> Expr:
        """A parameter with no value, for an initial size that the user must give."""
        parameter = self.draft.fresh(f"{name}_0")
        self.draft.parameters[parameter] = None
        return Ref(parameter)

    def _no_value(self, id_: str) -> Expr | None:
        self.draft.note(f"'{id_}' starts as NaN, so it has no value until you give it one.")
        return None

    def _start(self, id_: str) -> Expr | None:
        """The value at t = 0 of what the spec holds for an id, if the file gives one."""
        element = self._elements[id_]
        if id_ in self._initial:
            where = f"the initial assignment to '{id_}'"
            assigned = self.formulas.read(self._initial[id_].getMath(), where)
            if assigned == NOT_A_NUMBER:
                return self._no_value(id_)
            _, held = self.held(id_, assigned)
            return held
        if id_ in self._species:
            return self._start_of_species(id_)
        if id_ in self._volumes:
            value = _size(element)
        elif element.getElementName() == "speciesReference":
            value = element.getStoichiometry()
        else:
            value = element.getValue() if element.isSetValue() else None
        return None if value is None or math.isnan(value) else self.formulas.number(value)

    def _start_of_species(self, id_: str) -> Expr | None:
        species, number = self._elements[id_], self.formulas.number
        if species.isSetInitialAmount():
            amount = number(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            size = self.symbol(species.getCompartment())
            amount = mul(number(species.getInitialConcentration()), size)
        else:
            self.draft.note(f"The file gives no initial value for '{id_}', so it is taken as 0.")
            return ZERO
        if NOT_A_NUMBER in walk(amount):
            return self._no_value(id_)
        if id_ in self.concentrations:
            return self.cancelled(div(amount, self.volume(id_)))
        return amount


def description(element: libsbml.SBase) -> str:
    """Its name, where that says more than its id."""
    name = " ".join(element.getName().split())
    return "" if name.replace(" ", "_") == element.getId() else name


def _size(volume: libsbml.Compartment) -> float | None:
    return volume.getSize() if volume.isSetSize() and not math.isnan(volume.getSize()) else None


def _undeclared(id_: str) -> InputError:
    return InputError(f"the model uses '{id_}', but does not declare it", "correct the SBML file")
