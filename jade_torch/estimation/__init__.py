"""From snapshots, covariances and sound to results: everything composed around the core."""
