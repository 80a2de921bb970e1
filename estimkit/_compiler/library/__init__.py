"""What NumPy, SciPy and math do, written in recorded operations."""
