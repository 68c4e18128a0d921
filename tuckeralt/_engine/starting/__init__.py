"""Starts: from a rank, from a bound on the error, and that of the default call."""
