"""Positions, from the bearings of several arrays or of one that moves."""
