"""How sure a result is: standard errors, profiles, and the summary that shows them."""
