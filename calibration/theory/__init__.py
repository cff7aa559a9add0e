"""Closed forms of the method, and their measurement by Monte Carlo."""
