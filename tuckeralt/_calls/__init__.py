"""What the public calls share: their checks, their input, their start, and their result."""
