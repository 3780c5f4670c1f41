"""Finds the infection in a model: who is infected, and which flows are new infections.

The modules build on each other in this order:

    terms           multiplies a rate out, so that its grouping no longer matters
    processes       gathers the terms that describe one process, as beta*I and -beta*I^2 do
    network         what each compartment needs in order to fill; siphons
    hosts           who is susceptible, and who is only ever reached through infection
    contagions      the siphons that reproduce themselves, and the evidence of contact
    choice          which of them is the disease
    declared        checks an `infected` line
    new_infections  splits the flows into F and V
    roles           puts it all together
"""
