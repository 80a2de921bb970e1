"""From a model to functions that can be traced."""
