"""What is wrong with the data, and how the user is told."""
