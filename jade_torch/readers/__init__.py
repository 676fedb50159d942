"""Files in, NumPy arrays out. See docs/formats.md for what each format may hold."""

from .geometry import read_directions, read_positions
from .opening import open_recording
from .recording import Piece, Recording
from .registry import FORMATS

__all__ = ["FORMATS", "Piece", "Recording", "open_recording", "read_directions", "read_positions"]
