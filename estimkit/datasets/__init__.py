"""Seeded scenarios and small data."""
