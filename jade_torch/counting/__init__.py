"""How many sources there are: the rule, and two ways to apply it."""
