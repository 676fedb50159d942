"""How many sources there are: the rule, and how it is applied to any method."""
