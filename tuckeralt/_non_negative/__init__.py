"""Models with no negative entry."""
