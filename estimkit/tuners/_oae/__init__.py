"""Optimization-based adaptive estimation."""
