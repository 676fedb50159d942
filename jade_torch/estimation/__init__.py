"""One estimate for each snapshot."""
