"""Runs of the model as a Markov chain, with whole individuals.

runs.py takes a batch of runs from stop to stop, lane_jumps.py and jumps.py make the jumps between,
and effort.py foresees how long it will all take.
"""
