"""Adaptive quadrature detection."""
