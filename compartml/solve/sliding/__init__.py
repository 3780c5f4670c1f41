"""Runs that slide along a threshold, by Filippov's method."""
