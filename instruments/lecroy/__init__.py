"""Teledyne LeCroy oscilloscopes."""
