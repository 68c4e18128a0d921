"""Ranks that are chosen from the level of the noise: `rank="auto"`."""
