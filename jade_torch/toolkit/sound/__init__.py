"""Wideband sound: time-frequency cells, each of which is evidence for some directions."""
