"""Distilling a secret key, as an exchange of messages between Alice and Bob."""
