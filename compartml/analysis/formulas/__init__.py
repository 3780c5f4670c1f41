"""R0, equilibria and Jacobians as formulas in the parameters.

The numbers are always found first, by other modules. They guide the algebra, for example to the
right root of a quadratic, and R0 and the equilibria are checked against them. A formula that fails
its check, costs too much or is too long to read is left out, and a reason is given instead.

Start at model_formulas.py, which runs the steps in order:

1. algebra.py turns the model's rates into sympy formulas. branches.py picks the side of each
   `min`, `max` or `if`.
2. equilibrium_formulas.py gives the disease-free and the endemic states. closed_form.py sets up
   their equations, with those of conserved_totals.py, and substitution.py solves them.
3. linearisation.py gives F, V and the Jacobian, and next_generation.py gives F V^-1.
4. r0_formula.py gives R0. routes.py splits it into parts, radius.py combines them, and r0_checks.py
   checks the result.
5. from_r0.py gives the sensitivity indices and the thresholds.
6. endemic_equations.py, endemic_elimination.py and endemic_polynomial.py give the polynomial whose
   roots are the endemic states.

Four modules only choose how a formula reads. tidying.py makes it short, paper_form.py makes its
factors positive, abbreviations.py names its sums, and shorthand.py writes it in terms of R0.

indexed.py stands apart: it writes F V^-1 for a stratified model without listing the strata.

Algebra can take very long, so each result has a *budget* of steps (numerics/budget.py). `charge(n)`
uses up n steps, and raises when none are left. `paid(formula, times)` charges for rebuilding a
formula so many times, and returns it unchanged.
"""
