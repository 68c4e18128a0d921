"""Calls that take whole models: `concatenate`, and a smaller model from a larger."""
