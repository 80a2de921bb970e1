"""Particle and ensemble filters."""
