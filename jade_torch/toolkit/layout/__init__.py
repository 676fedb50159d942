"""Choosing an array before it is built: what a layout can do, and the best one."""
