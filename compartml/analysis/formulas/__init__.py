"""The same results as formulas, each checked against the numbers."""
