"""Measuring an array's real response."""
