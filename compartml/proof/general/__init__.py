"""The search for theorems that hold for all parameter values. `checker/general/` verifies them.

prover          which theorems a model gets, and the attempts made for each
reasons         why a theorem stays unknown
groundwork      what the arguments start from, for one set of premises
premises        turns a sign that could not be shown into a premise
bounds          the invariant region, and the ceilings that bound every solution
free_state      the disease-free state as formulas
limit_steps     what holds in the long run, and the argument for extinction
endemic         that endemic states exist, how many there are, and their local stability
steady_states   solves their equations, with the forces of infection that `forces` finds
counterexamples values that refute a theorem, among the states of `endemic_samples`
populations     the sums of compartments that those searches try
"""
