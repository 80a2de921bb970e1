"""What is worked out from a filter's passes, or from its model alone."""
