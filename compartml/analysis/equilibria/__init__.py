"""The endemic equilibria, and any further disease-free ones."""
