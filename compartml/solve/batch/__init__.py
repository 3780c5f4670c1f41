"""Many deterministic runs side by side, in numpy.

Each run is a *member*, with its own parameter values. It occupies one column of every array, which
is called its *lane*. lanes.py has the loop over steps, lane_methods.py takes one step, and
lane_rates.py evaluates the rates, with term_matrix.py. recorder.py fills in the output times, and
lane_events.py adds stops that all members share.
"""
