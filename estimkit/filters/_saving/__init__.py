"""Settings as JSON."""
