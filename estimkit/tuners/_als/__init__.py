"""Autocovariance least squares."""
