"""Many tensors of one shape at once."""
