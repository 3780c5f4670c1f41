"""Recognises models in which every epidemic must end, such as SIR with no births.

At rest, whatever leaves a compartment must be replaced, so a flow that is not zero lies on a cycle
of flows. The outside counts as one more compartment: deaths lead to it and births come from it. If
no flow of infection lies on a cycle, there are no new cases at rest, and so no endemic state. In
SIR nothing leads back to S. Waning immunity closes a cycle, and so do births with deaths.

The argument needs rates that are not negative, flows with at most one source and one target, and
cases that cannot stay infected for good. If any of these is in doubt, nothing is concluded.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.r0.next_generation import infection_rates

# The numbers of random states at which to look for a negative rate, and for a switch that is off.
_SAMPLES_FOR_SIGNS = 3
_SAMPLES_FOR_SWITCHES = 20
# Scales the infected compartments down, for a switch that is off while there are few cases.
_FEW_CASES = 1e-6


def burns_out(instant: ModelAtInstant) -> bool:
    """Whether the flows alone show that there is no endemic equilibrium."""
    field = instant.full
    if any((field.rates(state) < 0).any() for state in field.samples(_SAMPLES_FOR_SIGNS)):
        return False
    if _cases_can_stay(instant):
        return False
    # One row for each compartment, and one column for each flow whose rate can be other than zero.
    active = np.flatnonzero(field.active)
    kept = np.flatnonzero(~instant.counters)
    changes = sparse.csc_array(field.stoichiometry)[kept][:, active].tocoo()
    outside = len(kept)
    sources, targets = np.full(len(active), outside), np.full(len(active), outside)
    for ends, is_end in ((sources, changes.data < 0), (targets, changes.data > 0)):
        flows = changes.col[is_end]
        if len(np.unique(flows)) < len(flows):
            return False
        ends[flows] = changes.row[is_end]
    arrows = (np.ones(len(active)), (sources, targets))
    graph = sparse.csr_array(arrows, shape=(outside + 1, outside + 1))
    _, component = connected_components(graph, connection="strong")
    is_on_cycle = component[sources] == component[targets]
    is_importation = np.isin(field.owners, instant.importing_flows)
    brings_cases = infection_rates(field, instant.structure.roles) | is_importation
    return not (brings_cases[active] & is_on_cycle).any()


def _cases_can_stay(instant: ModelAtInstant) -> bool:
    """Whether a switch can stop every flow out of an infected compartment, as full beds do."""
    field, infected = instant.full, instant.infected
    if not any(field.definition.switches_on_state(flow.rate) for flow in field.definition.flows):
        return False
    is_outflow = sparse.csr_array(field.stoichiometry) < 0
    for sample in field.samples(_SAMPLES_FOR_SWITCHES):
        only_cases = np.where(infected, sample, 0.0)
        few_cases = np.where(infected, sample * _FEW_CASES, sample)
        for state in (sample, only_cases, few_cases):
            outflow = is_outflow @ np.abs(field.rates(state))
            if not outflow[infected].all():
                return True
    return False
