"""How much K sources ask of an array, which sets the depth of a solver that has starts.

Weights depend on every number here, so to change one is to change their version.
"""

from jade_torch.model.sky.base import Sky

# The typical size of each value of `array_features`.
ARRAY_FEATURES = (16.0, 30.0, 1.5)
# Beyond these, a larger or a sparser array gives the features of the largest that training sees.
_MOST_SENSORS, _MOST_POINTS_EACH = 48, 120.0
_MOST_STARTS = 24


def crowding(sky: Sky, num_sources: int) -> float:
    """The responses and slopes of K sources over the sensors: 3K/N, or 2K/N for a line."""
    return (1 + sky.num_angles) * num_sources / len(sky.sensors)


def starts_needed(sky: Sky, num_sources: int) -> int:
    """For the paper's ring and K from 1 to 6: 1, 1, 5, 12, 23 and 24."""
    if num_sources == 1:
        return 1
    least = num_sources if num_sources > 2 else 1
    return min(max(round(28 * crowding(sky, num_sources) ** 3), least), _MOST_STARTS)


def rounds_needed(sky: Sky, num_sources: int) -> int:
    """For the paper's ring and K from 1 to 6: 3, 3, 5, 6, 12 and 20."""
    # A solid's virtual array has short sides, so each of its rounds gains less.
    least = (3 if num_sources < 3 else 5) + 3 * (sky.dimensions > sky.num_angles)
    return max(round(14 * crowding(sky, num_sources) ** 3), least)


def array_features(sky: Sky) -> tuple[float, float, float]:
    """For a `Schedule`: the sensors, the grid's points for each, and the dimensions."""
    N = len(sky.sensors)
    return min(N, _MOST_SENSORS), min(sky.grid_size / N, _MOST_POINTS_EACH), sky.dimensions
