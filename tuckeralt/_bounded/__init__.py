"""`error=`: choosing the ranks that meet a bound on the error."""
