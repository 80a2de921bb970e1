"""What is learned: unknowns, structures and statistics."""
