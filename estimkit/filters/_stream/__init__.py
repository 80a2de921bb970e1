"""Filtering live data."""
