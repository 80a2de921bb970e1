"""The same filters, run through filterpy."""
