"""A tensor that is spread over processes."""
