"""One deterministic run.

integrate.py takes it from stop to stop. stepper.py takes the steps between, with scipy or, where
stops lie close together, with short_steps.py. crossings.py finds where a condition on the state
changes within a step, chattering.py deals with one that keeps changing, and monitor.py watches for
negative sizes and troughs.
"""
