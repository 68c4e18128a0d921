"""Benchmarks and experiments. Run each from the top of the checkout; docs/speed.md says how."""
