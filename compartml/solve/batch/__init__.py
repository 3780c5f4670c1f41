"""Many deterministic runs side by side, in numpy."""
