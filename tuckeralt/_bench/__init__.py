"""Timing back ends side by side: `tuckeralt bench`, and what benchmarks/ shares with it."""
