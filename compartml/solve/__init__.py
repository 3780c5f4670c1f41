"""Runs a model through time. Start with solution.py, whose `solve` makes one run.

policy.py holds the tolerances and rules that all solvers share, and events/ says when a run stops
and what happens there. Between two stops the state is moved by single/ (one deterministic run),
batch/ (many of them) or stochastic/. sliding/ deals with conditions on the compartments.
outputs.py, reader.py and peaks.py read results off a finished run.
"""
