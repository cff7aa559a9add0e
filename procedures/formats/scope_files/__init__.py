"""Reading what oscilloscopes save."""
