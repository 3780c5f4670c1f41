"""The endemic equilibria, and any further disease-free ones, in numbers.

Start at endemic.py or other_disease_free.py. Both use the two methods of listing.py: exact algebra
(exact.py), which finds every equilibrium of a small model, and Newton's method from many starting
states (guesses.py), which works for any model but may miss some. meaningful.py then removes roots
that no population can reach. burnout.py recognises models that can have no endemic state.
"""
