"""SigMF recordings, collections and archives, with the `spatial` extension.

The sigmf package's readers narrow cf64, centre unsigned samples half a code too high, hold
compressed archives in memory and take only one recording from one, so the bytes are read here.
"""

from jade_torch.toolkit.readers.formats.sigmf.files import SUFFIXES
from jade_torch.toolkit.readers.formats.sigmf.joining import read

__all__ = ["SUFFIXES", "read"]
