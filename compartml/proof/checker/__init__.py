"""Verifies certificates in exact arithmetic. It imports nothing of the search.

A certificate is the data of a proof: weights, bounds, and sums that show an inequality. Finding one
is hard, but checking it needs only polynomial algebra and intervals. So this package is all that a
reader must audit to trust a verdict. A check that fails raises `Rejected`.

Start with `theorems`. Each module that applies a theorem of analysis numbers that theorem's
hypotheses, and checks each of them.

    theorems                   compares a stated theorem with what its certificate shows
    conclusions, refutations   work out what a certificate proves or refutes
    subject                    the model, and the names of its equilibria
    statements, conditions     the words of a theorem
    certificate                the records that a certificate is made of
    constants, translation,    turn a spec's rates into rational functions
    damping
    system, denominators       the exact equations, and where they divide by zero
    subspace, facts            what is known so far about the limit of a solution
    equilibria, local          that an equilibrium exists, and whether it is locally stable
    absence                    that no disease-free equilibrium is stable
    region, absorption         that solutions stay in a region, and come to a bounded set
    steps                      the steps of a global proof, which are in decay, barrier, sublinear,
                               persistence, repulsion, volterra, scaled_volterra, and planar,
                               compound and inside
    scaled_terms,              the parts of scaled_volterra
    cancellation, lasalle
    rounding                   carries an inequality over from rounded constants to the true ones
    unstated_rounding          theorems stored before rounding became a premise
    basics, ratios, intervals  exact numbers, polynomials, rational functions and intervals

A few words recur. A *form* is an affine function of the compartments, such as 1 - S - I. A *bound*
is a form that is known not to be negative, and its *face* is where it is zero. The *limit set* of
a solution is the set of states that it keeps coming arbitrarily close to as time goes on.

A function is *reduced* once known equations, such as conserved totals, have been used to remove
compartments from it. Those that are left are *free*. `charge` counts work against the budget of
steps in `numerics/budget.py`, and stops a check that would take too long.
"""
