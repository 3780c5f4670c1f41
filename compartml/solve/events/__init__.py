"""When a run must stop, and what its events do there."""
