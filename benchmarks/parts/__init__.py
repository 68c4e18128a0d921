"""The parts of `benchmarks.features`. Each takes `full` and a folder, and yields rows."""
