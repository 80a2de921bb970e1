"""`check_model`: faults that need no data to find."""
