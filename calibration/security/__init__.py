"""Secret key rates of Gaussian modulation under collective attacks."""
