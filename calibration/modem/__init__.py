"""From symbols to a waveform, and from ADC codes back to quadratures."""
