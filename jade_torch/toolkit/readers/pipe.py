"""Standard input."""

import io
import select
import sys
from typing import Any

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.recording import Recording
from jade_torch.toolkit.readers.registry import FORMATS, by_content, check_options


def follow_input(declared: str | None, layout: Layout) -> Recording:
    """What arrives on standard input, in the declared format or the one that it starts with."""
    if sys.stdin is None or sys.stdin.isatty():
        raise Refusal("is not a pipe; send samples to it, or name a file in place of -")
    stream = _Rewound(sys.stdin.buffer)
    if not stream.head:
        raise Refusal("is empty; check the program that writes to it")
    name = declared or by_content(stream.head) or "raw"
    follow = FORMATS[name].follow if name in FORMATS else None
    if follow is None:
        raise Refusal(f"takes raw samples, WAV or KrakenSDR frames; save {name} to a file first")
    if name == "raw" and not (declared or layout.sample_type):
        raise Refusal("is not WAV or KrakenSDR frames; for raw samples, give their `sample_type=`")
    check_options(name, layout)
    return follow(stream, layout)


class _Rewound(io.BufferedIOBase):
    """A stream whose first bytes have been looked at, and are still to be read."""

    def __init__(self, stream: Any) -> None:
        self._stream, self.head = stream, stream.read(4)

    def read1(self, size: int = -1) -> bytes:
        """All that has arrived, up to `size`, so that a reader who lags gets larger batches."""
        taken, self.head = bytearray(self.head[:size]), self.head[size:]
        while len(taken) < size and (not taken or self._has_more()):
            if not (more := self._stream.read1(size - len(taken))):
                break
            taken += more
        return bytes(taken)

    def peek(self, size: int) -> bytes:
        """The next bytes, which stay to be read."""
        self.head += self._stream.read(max(size - len(self.head), 0))
        return self.head

    def _has_more(self) -> bool:
        try:
            return bool(select.select([self._stream], [], [], 0)[0])
        except OSError:  # Windows cannot ask this of a pipe.
            return False

    def read(self, size: Any = -1) -> bytes:
        taken, self.head = self.head[:size], self.head[size:]
        return taken + self._stream.read(size - len(taken))
