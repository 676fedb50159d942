"""Monte Carlo comparison of methods on the same scenes."""
