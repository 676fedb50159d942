"""The directions that an array can tell apart, for each shape that its sensors can have."""
