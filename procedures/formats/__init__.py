"""Reading and writing files that other programs and people make."""
