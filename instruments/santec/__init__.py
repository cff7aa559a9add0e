"""Santec's instruments."""
