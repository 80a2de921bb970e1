"""Several filters on the same rows."""
