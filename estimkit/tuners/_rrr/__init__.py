"""The reference recursive recipe."""
