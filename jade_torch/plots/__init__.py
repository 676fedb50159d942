"""Figures. They use matplotlib without pyplot, so they need no display and keep no state."""
