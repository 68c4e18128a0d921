"""Making a trained network smaller, and restoring it from what was saved."""
