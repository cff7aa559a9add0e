"""Lasers of NKT Photonics."""
