"""Maximum likelihood: estimates, their intervals, and bands for the fitted curves.

estimation            the way in: it runs the steps below in order
problem, unknowns     the data and the estimates, on the scales of `scales`
likelihood, families  the log-likelihood and its gradient, for many sets of values at once
predictor             the model's predictions, from native code or from `numpy_runs`
search, lockstep      the searches from several starts, which advance together
optimum               picks the best, and confirms it with the careful solver
intervals             their ends, from `profiles` or `quadratic`
bands                 the ranges around fitted curves and forecasts
"""
