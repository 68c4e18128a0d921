"""Starts: from a rank, from a bound on the error, and the quick ones of the default call."""
