"""Runs of the Markov chain."""
