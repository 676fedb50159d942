"""`jade demo`."""

import math
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jade_torch.cli import options as o
from jade_torch.cli.flags import ArrayFlags, with_flag_groups
from jade_torch.names import CONVENTION

if TYPE_CHECKING:
    from jade_torch.estimation.result import Result
    from jade_torch.model.array import Array
    from jade_torch.model.scenes import Scenes

_WHAT = {
    "jade": ", the paper's solver",
    "unrolled": ", the paper's solver with learned constants",
    "ml": ", the maximum-likelihood search",
}


@with_flag_groups()
def demo(
    *,
    geometry: ArrayFlags,
    sources: Annotated[
        int | None,
        o.scenes(metavar="K", help="How many sources.  [default: 3, or the array's limit]"),
    ] = None,
    snr: Annotated[float, o.scenes(help="Per source and sensor, in dB.")] = 20.0,
    method: o.Method = "jade",
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    plot: Annotated[Path, o.output(metavar="PNG", help="The sky plot.")] = Path("jade-demo.png"),
) -> None:
    """Simulate one snapshot, and compare the method alone, and then the search, with the truth.

    The default array is a ring of 16 sensors, radius 1 wavelength.
    """
    import jade_torch as jt
    from jade_torch.model.array import check_num_sources
    from jade_torch.plots.style import check_figure_path, save_figure

    check_figure_path(plot)
    array = geometry.simulated_array(None)
    K = min(3, array.max_sources) if sources is None else check_num_sources(sources, array)
    scene = _scene(array, K, snr, seed)
    y, truth = scene.snapshots[0], (scene.azimuth[0], scene.elevation[0])

    print(f"One snapshot at {snr:g} dB on {array.num_sensors} sensors, ", end="")
    print(f"radius {array.radius:.3g} wavelengths.\nThe array is {array.sky.description}.")
    print(CONVENTION)
    # The search comes last, since its first use compiles it.
    results = {}
    for name in dict.fromkeys([method, "ml"]):
        result = results[name] = jt.estimate(
            y, array, K, method=name, refine=name == "ml", device=device
        )
        print(f"\nBy the method {name}{_WHAT.get(name, '')}:")
        if array.sky.axis is None:
            _compare(scene, result)
        else:
            _compare_broadside(scene.direction[0] @ array.sky.axis, result)
        sys.stdout.flush()
    save_figure(jt.plot_sky(results[method], array, y, truth=truth), plot)
    print(f"\nWrote {plot}.")


def _scene(array: "Array", K: int, snr_db: float, seed: int) -> "Scenes":
    """Sources are kept off the sky's rim, where errors are large, if the view has room for that."""
    from jade_torch.model.scenes import simulate

    if array.sky.dimensions == array.sky.num_angles:
        with suppress(ValueError):
            return simulate(array, K, snr_db=snr_db, min_elevation=20, seed=seed)
    apart = min(0.3, array.sky.room(K))
    return simulate(array, K, snr_db=snr_db, min_separation=apart, seed=seed)


def _compare(scene: "Scenes", result: "Result") -> None:
    """Print each true source beside the estimate that is paired with it."""
    import torch
    from scipy.optimize import linear_sum_assignment

    from jade_torch.estimation.result import as_printed
    from jade_torch.model.directions import great_circle

    errors = great_circle(
        torch.tensor(scene.direction[0, :, None]), torch.tensor(result.direction)
    ).numpy()
    print("true azimuth  true elevation         azimuth       elevation   error")
    for true, k in zip(*linear_sum_assignment(errors**2), strict=True):
        print(
            f"{as_printed(scene.azimuth[0, true]):12.2f}  {scene.elevation[0, true]:z14.2f}  "
            f"{as_printed(result.azimuth[k]):7.2f} ± {result.azimuth_std[k]:4.2f}  "
            f"{result.elevation[k]:z7.2f} ± {result.elevation_std[k]:4.2f}  "
            f"{errors[true, k]:6.2f}"
        )


def _compare_broadside(sines: Iterable[float], result: "Result") -> None:
    """Print the broadside angles that a line found beside the true ones, given as `sines` (K,)."""
    truth = sorted(math.degrees(math.asin(sine)) for sine in sines)
    found = sorted(zip(result.broadside, result.broadside_std, strict=True))
    print("true broadside       broadside   error")
    for true, (angle, bar) in zip(truth, found, strict=True):
        print(f"{true:z14.2f}  {angle:z7.2f} ± {bar:4.2f}  {abs(angle - true):6.2f}")
