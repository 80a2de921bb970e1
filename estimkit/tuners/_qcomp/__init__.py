"""The Q at which robustness and sensitivity balance."""
