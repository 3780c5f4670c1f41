"""The state at which R0 is evaluated."""
