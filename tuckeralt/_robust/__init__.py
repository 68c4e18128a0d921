"""Fits that set gross errors aside: `robust_tucker`."""
