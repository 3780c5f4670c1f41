"""The rates at one instant: their totals, their states of rest, and stability."""
