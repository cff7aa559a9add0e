"""Tektronix generators and scopes."""
