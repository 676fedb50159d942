"""Whether an array is unlike its model, by a quick blind calibration on a recording."""

import numpy as np
import torch

from jade_torch.estimation.screening.explanations import MOST_SOURCES, residual_of
from jade_torch.estimation.screening.faults import Fault
from jade_torch.model.array import Array
from jade_torch.model.counting.penalty import FLOOR, MARGIN
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import CPU
from jade_torch.toolkit.calibration.blind import blind_gain
from jade_torch.toolkit.calibration.pilots import sample_of, usable_pilots

FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS, _MOST_SENSORS = 64, 256, 64
_WORTH_ADVISING = 0.5  # a calibration that leaves more of the misfit would leave the ghosts too
_RECURRING = 0.3  # the correlation of two misfits that are not just noise


def unlike_model(y: np.ndarray, array: Array) -> Fault | None:
    """Whether a blind fit to most of the snapshots (T, N) mends the misfit of the rest."""
    is_calibrated = array.departures.known.key != array.departures.key
    if is_calibrated or array.num_sensors > _MOST_SENSORS:
        return None
    try:
        pilots = usable_pilots(y[:: -(-len(y) // _MOST_SNAPSHOTS)], array, 0, 0, None)
        if len(pilots.y) < FEWEST_SNAPSHOTS or not _misfit_recurs(array, pilots.y):
            return None
        gain = blind_gain(sample_of([pilots]), array)
    except ValueError:  # too few snapshots, or all from one place
        return None
    is_mended = gain.left < _WORTH_ADVISING and np.median(gain.before - gain.after) > FLOOR
    # The mixtures of a few fixed sources can also pass for one source that roams a warped sky.
    noise = np.median(gain.after) * array.num_sensors / max(array.sky.freedom(1), 0.5)
    is_roaming = _outside_one_scene(pilots.y) > MARGIN * noise
    is_unlike = gain.helps and is_mended and is_roaming
    return Fault("unlike_model", value=gain.left) if is_unlike else None


def _outside_one_scene(y: np.ndarray) -> float:
    """The power in a dimension of `y` (T, N) that a few fixed sources leave, over the mean one."""
    rising = np.linalg.eigvalsh(y.T @ y.conj())
    return float(rising[: max(len(rising) - MOST_SOURCES, 1)].mean() / rising.mean())


@torch.inference_mode()
def _misfit_recurs(array: Array, y: np.ndarray) -> bool:
    """Whether single snapshots (B, N) leave what their nearest in direction do, as noise would not.

    This is quick, and must hold for any calibration to help.
    """
    Y = torch.from_numpy(y).to(torch.complex128)[..., None]
    Y = Y * (array.num_sensors / energy(Y).clamp_min(1e-300)).sqrt()[:, None, None]
    residual = residual_of(manifold_of(array, torch.complex128, CPU), Y, 1)
    fitted = (Y - residual)[..., 0]
    unit = fitted / fitted.norm(dim=-1, keepdim=True).clamp_min(1e-12)
    nearest = (unit @ unit.mH).abs().fill_diagonal_(0).argmax(-1)
    errors = residual[..., 0] * fitted.conj()  # free of the source's own phase
    parts = torch.view_as_real(errors).flatten(1)
    alike = torch.cosine_similarity(parts, parts[nearest])
    return bool(alike.median() > _RECURRING and energy(residual).median() > FLOOR * y.shape[1])
