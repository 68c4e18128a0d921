"""Writing a tensor in few bytes: the model in integers, its corrections, and the file."""
