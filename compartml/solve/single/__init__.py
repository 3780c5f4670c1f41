"""One deterministic run."""
