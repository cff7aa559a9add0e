"""One twin for each instrument model, speaking its dialect."""
