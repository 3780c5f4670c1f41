"""Exact algebra whose every costly step is charged to the budget of `numerics.budget`.

sympy's own routines can run for hours on a short input, and cannot be stopped. Those here work in
small steps, so that the budget can end them. From the bottom up:

- polynomials.py: products, exact division, determinants and resultants.
- factoring.py: irreducible factors. roots.py: the positive roots in one unknown.
- ratios.py: quotients of polynomials in lowest terms.
- elimination.py: every non-negative solution of a system of polynomials.
- one_unknown.py: a system with parameters, as one polynomial in one of its unknowns.
- expressions.py: the same operations on sympy's formulas and matrices.

The types `Formula`, `FormulaMatrix` and `Poly` are sympy's classes, which stubs/ describes to mypy.
"""
