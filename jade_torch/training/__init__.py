"""Training the unrolled solver with Lightning."""
