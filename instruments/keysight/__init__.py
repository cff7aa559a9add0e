"""Keysight lasers, attenuators, generators and scopes."""
