"""From routines that call each other by address to one body of code, for their exact sizes."""
