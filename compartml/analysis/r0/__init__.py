"""The reproduction number, and the checks that it must pass before it is printed."""
