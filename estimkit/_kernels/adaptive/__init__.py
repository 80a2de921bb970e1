"""Filters that change their Q and R as they run."""
