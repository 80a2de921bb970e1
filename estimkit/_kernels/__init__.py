"""Compiled recursions on plain arrays."""
