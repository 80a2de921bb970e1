"""X, u, t, frames and batches, turned into one validated form."""
