"""Expressions: their tree, their functions, their derivatives and their values."""
