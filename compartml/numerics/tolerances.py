"""Tolerances that several packages share, each with its reason.

A constant that only one module reads stays in that module. Those of the ODE solvers are in
solve/policy.py.
"""

# Added to a norm or a scale before dividing by it, so that 0/0 is 0. It is close to the smallest
# positive double, so rounding loses it from any real denominator.
DIVISION_GUARD = 1e-300
# The step of a forward difference, as a share of the value. Near the square root of the machine
# epsilon, it balances the error of rounding against that of curvature.
FORWARD_DIFFERENCE_STEP = 1e-8
# A sum that is below this share of its terms is rounding error, and stands for zero.
ROUNDING_SHARE = 1e-12
