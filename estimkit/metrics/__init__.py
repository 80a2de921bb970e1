"""Scores, robustness metrics, bounds and diagnostics."""
