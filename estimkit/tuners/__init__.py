"""Tuners: estimators that wrap a filter and learn its noise and parameters."""

__all__ = []
