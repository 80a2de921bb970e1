"""A Python function, turned into machine code with its Jacobian."""
