"""Starting values for what the user left out."""
