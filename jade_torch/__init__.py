"""Azimuth and elevation of several sources from one snapshot of a planar sensor array.

The names in `__all__` are the public interface. They are imported on first use, so that
`jade --help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jade_torch.benchmark.results import BenchmarkResults, load_benchmark
    from jade_torch.benchmark.run import run_benchmark
    from jade_torch.benchmark.study import Study
    from jade_torch.estimation.boundary import PoorFitWarning
    from jade_torch.estimation.calibration import calibrate, calibration_errors
    from jade_torch.estimation.covariance import estimate_covariance
    from jade_torch.estimation.result import Result
    from jade_torch.estimation.snapshots import estimate
    from jade_torch.estimation.sound import estimate_sound
    from jade_torch.estimation.weights import load_weights, save_weights
    from jade_torch.model.array import AmbiguityWarning, Array
    from jade_torch.model.array_file import load_calibration, save_calibration
    from jade_torch.model.bound import cramer_rao_bound
    from jade_torch.model.scenes import Scenes, simulate
    from jade_torch.plots.sky import plot_sky
    from jade_torch.readers import open_recording
    from jade_torch.solver.esprit import EspritHead
    from jade_torch.solver.focus import Focus
    from jade_torch.solver.ialm import Solution, Solver
    from jade_torch.solver.refine import Refine
    from jade_torch.solver.settings import Settings
    from jade_torch.solver.state import Constants, Problem, State, Status
    from jade_torch.solver.updates import DualUpdate, SlackProject, TUpdate, WUpdate
    from jade_torch.training.data import SceneDataModule, SceneRanges
    from jade_torch.training.fit import train
    from jade_torch.training.module import UnrolledModule

__version__ = "0.1.0"

_HOMES = {
    "benchmark.results": ["BenchmarkResults", "load_benchmark"],
    "benchmark.run": ["run_benchmark"],
    "benchmark.study": ["Study"],
    "estimation.boundary": ["PoorFitWarning"],
    "estimation.calibration": ["calibrate", "calibration_errors"],
    "estimation.covariance": ["estimate_covariance"],
    "estimation.result": ["Result"],
    "estimation.snapshots": ["estimate"],
    "estimation.sound": ["estimate_sound"],
    "estimation.weights": ["load_weights", "save_weights"],
    "model.array": ["AmbiguityWarning", "Array"],
    "model.array_file": ["load_calibration", "save_calibration"],
    "model.bound": ["cramer_rao_bound"],
    "model.scenes": ["Scenes", "simulate"],
    "plots.sky": ["plot_sky"],
    "readers": ["open_recording"],
    "solver.esprit": ["EspritHead"],
    "solver.focus": ["Focus"],
    "solver.ialm": ["Solution", "Solver"],
    "solver.refine": ["Refine"],
    "solver.settings": ["Settings"],
    "solver.state": ["Constants", "Problem", "State", "Status"],
    "solver.updates": ["DualUpdate", "SlackProject", "TUpdate", "WUpdate"],
    "training.data": ["SceneDataModule", "SceneRanges"],
    "training.fit": ["train"],
    "training.module": ["UnrolledModule"],
}
__all__ = [
    "AmbiguityWarning",
    "Array",
    "BenchmarkResults",
    "Constants",
    "DualUpdate",
    "EspritHead",
    "Focus",
    "PoorFitWarning",
    "Problem",
    "Refine",
    "Result",
    "SceneDataModule",
    "SceneRanges",
    "Scenes",
    "Settings",
    "SlackProject",
    "Solution",
    "Solver",
    "State",
    "Status",
    "Study",
    "TUpdate",
    "UnrolledModule",
    "WUpdate",
    "calibrate",
    "calibration_errors",
    "cramer_rao_bound",
    "estimate",
    "estimate_covariance",
    "estimate_sound",
    "load_benchmark",
    "load_calibration",
    "load_weights",
    "open_recording",
    "plot_sky",
    "run_benchmark",
    "save_calibration",
    "save_weights",
    "simulate",
    "train",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
