"""Stability theorems and claims: a search for certificates, and their exact check in `checker/`.

The search may use any hint, numerical or guessed, since no verdict stands unless the checker
accepts its certificate. A fault in the search can lose a theorem, but cannot make a false one.

    theorems, prover        which theorems a model gets, and the attempts made for each
    applicability, reasons  the models that get none, and why a theorem stays unknown
    points                  turns a numerical equilibrium into an exact one
    witnesses               looks for counterexamples
    meaningful, regions     the states that mean something, and invariant regions
    absorbing               bounds that every solution comes to obey
    attraction, argument    the plan of a global proof, and its list of steps
    settling, ceilings,     the searches for those steps
    extinction, persistence,
    volterra, scaled_volterra,
    geometric
    handelman, rises        show that a function is not negative, by a linear programme
    simplex, programmes,    solve linear programmes, exactly and in floats
    weight_cone
    claims, claim_details   decide a spec's claims, and say why
    comparisons, trials,    claims about numbers and formulas
    formula_claims, sides,
    elimination, identity

The sentences that explain a proof or a claim to a reader are in `report/`.
"""
