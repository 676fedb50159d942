"""Files in, NumPy arrays out. See docs/formats.md for what each format may hold."""

from jade_torch.toolkit.readers.coordinates import read_directions, read_positions
from jade_torch.toolkit.readers.opening import open_recording
from jade_torch.toolkit.readers.recording import Piece, Recording
from jade_torch.toolkit.readers.registry import FORMATS

__all__ = ["FORMATS", "Piece", "Recording", "open_recording", "read_directions", "read_positions"]
