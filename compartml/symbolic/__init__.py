"""Exact algebra whose every costly step is charged to the budget of `numerics.budget`."""
