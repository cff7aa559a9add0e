"""HDF5 captures: one self-describing file per run."""
