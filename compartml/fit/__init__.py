"""Maximum likelihood: estimates, their profile intervals, and bands for the fitted curves."""
