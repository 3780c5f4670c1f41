"""Verifies the certificates of theorems for all parameter values. It imports nothing of the search.

Start with `theorems`. As in the package above, a module that applies a theorem of analysis numbers
that theorem's hypotheses and checks each of them.

    theorems, statements       compare a stated theorem with what its certificate shows
    certificate, stored        the records of a certificate, and the formulas in them
    arguments                  the kinds of argument, and what each shows
    equations, system, totals  the model in symbols, under the theorem's premises
    signs, rewriting, samples  whether a ratio keeps one sign for all values
    states                     a set of states, by what holds on it
    region, ceilings           that no size turns negative, and that solutions are bounded
    limits                     narrows down where a solution can end up
    threshold                  the disease-free state, F and V, and local stability
    setting                    all of the above together, for the arguments
    extinction                 global stability of the disease-free state
    example                    that some values meet a theorem's premises
    attraction                 global stability of the endemic state, which uses the next three
    scaled, scaled_model       the equations relative to an equilibrium that is not known
    lyapunov_function          the sign of a function's derivative; `lyapunov_certificate` stores it
    areas                      the same theorem by the criterion of Dulac, or of Li and Muldowney
    followers                  the compartments that only follow the others
    occupancy, existence       that endemic states have no empty compartment, and that one exists
    steady_states, root_counts their equations in the forces of infection, and their number
    endemic_local, hurwitz     their local stability
    counterexamples            values that refute a theorem, with the equilibria of `enclosures`
    algebra                    derivatives, substitution and matrices
"""
