"""For those who have a recording: files, streams, sound, calibration, positions and signals."""
