"""A lowered model on the buffers of one run: its functions, and the steps between rows."""
