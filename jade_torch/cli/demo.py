"""`jade demo`."""

from pathlib import Path
from typing import Annotated

from jade_torch.cli import options as o
from jade_torch.names import CONVENTION


def demo(
    sources: Annotated[int, o.scenes(metavar="K", help="How many sources.")] = 3,
    snr: Annotated[float, o.scenes(help="Per source and sensor, in dB.")] = 20.0,
    method: o.Method = "jade",
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    plot: Annotated[Path, o.output(metavar="PNG", help="The sky plot.")] = Path("jade-demo.png"),
) -> None:
    """Simulate one snapshot, and compare the estimate with the truth."""
    import torch
    from scipy.optimize import linear_sum_assignment

    import jade_torch as jt
    from jade_torch.model.array import check_num_sources
    from jade_torch.model.directions import great_circle
    from jade_torch.plots.style import check_figure_path, save_figure
    from jade_torch.results.result import as_printed

    check_figure_path(plot)
    array = jt.Array.uca(16, radius=1.0)
    check_num_sources(sources, array)
    scene = jt.simulate(array, sources, snr_db=snr, min_elevation=20, seed=seed)
    y, azimuth, elevation = scene.snapshots[0], scene.azimuth[0], scene.elevation[0]
    result = jt.estimate(y, array, sources, method=method, device=device)

    errors = great_circle(
        torch.tensor(scene.direction[0, :, None]), torch.tensor(result.direction)
    ).numpy()
    print(
        f"One snapshot at {snr:g} dB on a ring of 16 sensors, radius 1 wavelength.\n{CONVENTION}\n"
    )
    print("true azimuth  true elevation         azimuth       elevation   error")
    for true, k in zip(*linear_sum_assignment(errors**2), strict=True):
        print(
            f"{as_printed(azimuth[true]):12.2f}  {elevation[true]:14.2f}  "
            f"{as_printed(result.azimuth[k]):7.2f} ± {result.azimuth_std[k]:4.2f}  "
            f"{result.elevation[k]:7.2f} ± {result.elevation_std[k]:4.2f}  {errors[true, k]:6.2f}"
        )
    save_figure(jt.plot_sky(result, array, y, truth=(azimuth, elevation)), plot)
    print(f"\nWrote {plot}.")
