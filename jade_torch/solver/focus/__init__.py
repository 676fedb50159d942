"""Focus: sparse Bayesian learning on a grid, which starts the solver and the `sbl` baseline."""
