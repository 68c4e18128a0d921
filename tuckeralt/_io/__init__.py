"""Files: other people's tensors, and our own results."""
