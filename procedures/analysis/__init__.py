"""The one analysis path, which live runs and reprocessing share."""
