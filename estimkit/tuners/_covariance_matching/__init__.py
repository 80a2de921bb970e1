"""Covariance matching."""
