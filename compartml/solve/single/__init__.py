"""One deterministic run.

integrate.py takes it from stop to stop, and stepper.py takes the steps between, with scipy.
crossings.py finds where a condition on the state changes within a step, chattering.py deals with
one that keeps changing, and monitor.py watches for negative sizes and troughs.
"""
