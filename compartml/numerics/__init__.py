"""Numerical tools that several layers share."""
