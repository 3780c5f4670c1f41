"""Small SBML models, built with libsbml, and runs of them in libroadrunner."""

import numpy as np
import pytest

libsbml = pytest.importorskip("libsbml")


def _set(element, **attributes):
    for name, value in attributes.items():
        value = libsbml.parseL3Formula(value) if name == "math" else value
        assert getattr(element, f"set{name[0].upper()}{name[1:]}")(value) == 0, name
    return element


class Sbml:
    """A model with the volume `cell`. Each method adds a part and returns the model."""

    def __init__(self, level=3, version=2, volume=1):
        self.document = libsbml.SBMLDocument(level, version)
        self.model, self.level = self.document.createModel(), level
        _set(self.model.createCompartment(), id="cell", size=volume, constant=False)

    def species(self, id_, **attributes):
        usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        _set(self.model.createSpecies(), id=id_, compartment="cell", **usual | attributes)
        return self

    def amounts(self, **amounts):
        for id_, amount in amounts.items():
            self.species(id_, initialAmount=amount)
        return self

    def parameters(self, **values):
        for id_, value in values.items():
            _set(self.model.createParameter(), id=id_, value=value, constant=False)
        return self

    def reaction(self, id_, reactants, products, math, **local):
        reaction = _set(self.model.createReaction(), id=id_, reversible=False)
        for side, create in ((reactants, "createReactant"), (products, "createProduct")):
            for name, count in side.items():
                reference = _set(getattr(reaction, create)(), species=name)
                reference.setConstant(not isinstance(count, str))
                if not isinstance(count, str):
                    reference.setStoichiometry(count)
                elif self.level < 3:
                    _set(reference.createStoichiometryMath(), math=count)
                else:
                    self.rule(_set(reference, id=f"{id_}_n").getId(), count)
        law = _set(reaction.createKineticLaw(), math=math)
        for name, value in local.items():
            create = law.createLocalParameter if self.level > 2 else law.createParameter
            _set(create(), id=name, value=value)
        return self

    def function(self, id_, math):
        _set(self.model.createFunctionDefinition(), id=id_, math=math)
        return self

    def initial(self, symbol, math):
        _set(self.model.createInitialAssignment(), symbol=symbol, math=math)
        return self

    def rule(self, variable, math):
        _set(self.model.createAssignmentRule(), variable=variable, math=math)
        return self

    def rate(self, variable, math):
        _set(self.model.createRateRule(), variable=variable, math=math)
        return self

    def event(self, trigger, delay=None, priority=None, early=True, held=True, lasts=True, **sets):
        event = _set(self.model.createEvent(), useValuesFromTriggerTime=early)
        _set(event.createTrigger(), math=trigger, initialValue=held, persistent=lasts)
        for create, math in ((event.createDelay, delay), (event.createPriority, priority)):
            if math:
                _set(create(), math=math)
        for variable, math in sets.items():
            _set(event.createEventAssignment(), variable=variable, math=math)
        return self

    def saved(self, folder):
        path = folder / "model.xml"
        path.write_text(libsbml.writeSBMLToString(self.document), encoding="utf-8")
        return path


def roadrunner_run(sbml, until, points, ids):
    """Amounts, with a row for each id."""
    runner = pytest.importorskip("roadrunner").RoadRunner(sbml)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-14
    runner.integrator.maximum_num_steps = 10**6
    return np.array(runner.simulate(0, until, points, ids)).T
