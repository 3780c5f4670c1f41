"""The analysis at many sets of values at once. Each set is called a *point*.

The ordinary analysis of one point (r0/study.py) takes some milliseconds, most of them spent on
decisions: which compartments are empty, which totals are conserved, which side of a switch holds.
Nearly all points of a sweep take the same decisions. So one point, the *anchor*, is analysed in the
ordinary way. Its arithmetic is then written down as a formula, together with the conditions under
which the same decisions hold, and both are evaluated on arrays. The points that meet the conditions
are the anchor's *regime*. The others get another anchor, or the ordinary analysis.

The modules build on each other in this order:

    tape          records arithmetic, and the conditions that go with it
    routine       evaluates what was recorded, on arrays
    expressions   the spec's expressions and their derivatives, on the tape
    recorded      a model's parameters, initial sizes and flows, on the tape
    timing        the events before the instant of the analysis
    elimination   linear equations and stability
    rest_formulas the state of rest, where a formula gives it
    equations     recorded rates as functions of the state
    following     runs many points to rest, where no formula gives the state
    disease_free  the disease-free state
    r0            F, V and R0
    regimes       chooses anchors, and checks each regime against the ordinary analysis
    indices       the sensitivity indices of R0
    newton        Newton's method from many guesses at once
    polynomial_guesses  the roots of the endemic polynomial, as guesses
    endemic_search  the guesses, and the states that they lead to
    equilibria    the endemic states, their stability, and when they are in doubt
"""
