"""The method `ml`: a compiled maximum-likelihood search, which is no part of the paper's method."""
