"""Work on stored data: importing, reprocessing, inspecting and repairing."""
