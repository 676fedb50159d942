"""Whole recordings: each is opened, staged, estimated and reported, in that order."""
