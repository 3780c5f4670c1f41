"""The search for theorems that hold for all parameter values. `checker/general/` verifies them.

questions       which theorems a model gets
prover          the attempts made for each, with the arguments of `searches`
reasons         why a theorem stays unknown
groundwork      what the arguments start from, for one set of premises
premises        turns a sign that could not be shown into a premise
bounds          the ceilings that bound every solution, on the sums of `weighted_sums`
free_state      the disease-free state as formulas
limit_steps     what holds in the long run, and the argument for extinction
lyapunov        a Lyapunov function for the endemic state; it lists the modules that it uses
shadows         the same theorem by the criterion of Dulac, or of Li and Muldowney
endemic         that endemic states exist, how many there are, and their local stability
steady_states   solves their equations, with the forces of infection that `forces` finds
counterexamples values that refute a theorem, among the states of `endemic_samples`
r0_formula      that the printed formula of R0 is the one that the theorems are about
populations     the sums of compartments that those searches try
"""
