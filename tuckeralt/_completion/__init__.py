"""Missing values: filling them in, or least squares on the observed entries."""
