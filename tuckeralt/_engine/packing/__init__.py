"""The integers of a packed file: a quantised model, and corrections to its entries."""
