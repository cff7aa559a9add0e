"""From correlated Gaussian values to a secret key: reconciliation, length and hashing."""
