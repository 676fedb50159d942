"""The likelihood search, which may follow the solver and is no part of the paper's method."""
