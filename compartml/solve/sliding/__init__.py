"""Conditions on the state, and runs that slide along their thresholds (Filippov's method).

The modules share these words, shown here for `I -> H at if H < beds then 0.01*I else 0`:

gap       the switching function of a comparison, which is zero at the threshold: H - beds
side      the sign of a gap. It is held fixed during a step, so that the rates are smooth
surface   the states at which a gap is zero, here H = beds. Several gaps can share one
speed     the derivative of a gap by time: how fast the state moves across the surface
slide     motion along a surface that both its sides push the state towards
share     in a slide, the fraction of the time that the model spends on the upper side
corner    with several slides at once, one choice of a side for each of them
regime    the sides and slides that are in force from one stop to the next

Read them in this order: gaps.py, surfaces.py, motion.py (with corners.py and mixture.py),
choice_of_sides.py and regime.py. at_instant.py gives the averaged rates to outputs and analysis.
"""
