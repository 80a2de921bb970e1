"""`diagnose`: whether to trust a filter."""
