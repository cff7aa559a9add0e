"""Driving the rig: the steps that take records, and what they need."""
