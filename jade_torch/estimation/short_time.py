"""The short-time Fourier transform."""

import torch
from torch import Tensor


def short_time(samples: Tensor, window: Tensor, bins: slice = slice(None)) -> Tensor:
    """The cells (F, L, N) of `samples` (N, T), in the L whole frames that overlap by half.

    Args:
        samples: real ones have the bins from 0 to half the rate, and complex ones all of them.
        window: (frame,) real.
        bins: the F of those that are wanted.
    """
    frames = samples.unfold(-1, len(window), len(window) // 2) * window
    transform = torch.fft.fft if samples.is_complex() else torch.fft.rfft
    return transform(frames)[..., bins].permute(2, 1, 0)
