import numpy as np
import pytest
import torch

from jade_torch.estimation.short_time import short_time


@pytest.mark.parametrize(("is_complex", "bins"), [(False, range(2, 7)), (True, range(16))])
def test_each_cell_is_the_transform_of_its_frame(rng, gaussian, is_complex, bins):
    samples, window = gaussian(rng, 3, 61), rng.random(16)
    samples = samples if is_complex else samples.real
    cells = short_time(torch.tensor(samples), torch.tensor(window), slice(bins.start, bins.stop))
    waves = np.exp(-2j * np.pi * np.outer(bins, range(16)) / 16) * window
    expected = [waves @ samples[:, first : first + 16].T for first in range(0, 41, 8)]
    np.testing.assert_allclose(cells, np.stack(expected, 1), atol=1e-12)
