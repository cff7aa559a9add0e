"""Sub-channel gains, selection, transmittance and excess noise."""
