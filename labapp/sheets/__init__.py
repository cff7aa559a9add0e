"""What a procedure other than a single run has to show, for the window and the report alike."""
