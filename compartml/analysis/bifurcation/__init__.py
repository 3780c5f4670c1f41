"""What happens at R0 = 1."""
