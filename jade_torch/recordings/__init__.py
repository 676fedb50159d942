"""Whole recordings: their geometry, the stages on their stream of samples, and tracks."""
