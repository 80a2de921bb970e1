"""The bases of the filters."""
