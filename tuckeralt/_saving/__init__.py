"""The file of a saved result, and what writing any file safely needs."""
