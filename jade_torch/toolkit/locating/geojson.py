"""Positions, their ellipses, the bearings and the stations, as GeoJSON for a map."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jade_torch.names import RADIUS_95
from jade_torch.toolkit.locating.earth import to_geographic
from jade_torch.toolkit.locating.stations import Located

_MOST_BEARINGS, _MOST_POINTS = 100, 2000  # that are drawn, and of a route


def features(located: Located, entries: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Yield the features of one source, whose positions have the properties in `entries`."""
    fix, reference = located.fix, located.reference
    if reference is None:
        raise ValueError("a map needs latitudes and longitudes: give the places as those")

    def feature(shape: str, points: np.ndarray, **properties: Any) -> dict[str, Any]:
        coordinates = to_geographic(points, reference)[..., 1::-1].round(7).tolist()
        geometry = {"type": shape, "coordinates": coordinates}
        return {"type": "Feature", "geometry": geometry, "properties": located.label | properties}

    turn = np.linspace(0, 2 * np.pi, 73)
    circle = np.c_[np.cos(turn), np.sin(turn)][[*range(72), 0]]
    for entry, place, covariance in zip(entries, fix.position, fix.covariance, strict=True):
        if entry["crossed"]:
            when = {name: entry[name] for name in ("time", "utc") if name in entry}
            flags = {name: entry[name] for name in ("poor_fit", "ambiguous")}
            root = RADIUS_95 * np.linalg.cholesky(covariance[:2, :2])
            widest, narrowest = np.linalg.svd(root, compute_uv=False)
            sizes = {"semi_major_m": round(widest, 2), "semi_minor_m": round(narrowest, 2)}
            rim = place + np.pad(circle @ root.T, [(0, 0), (0, 1)])  # counter-clockwise
            yield feature("Point", place, kind="position", **when | flags | sizes)
            yield feature("Polygon", rim[None], kind="95% ellipse", **when)

    stations = zip(located.names, map(tuple, fix.origins), strict=False)
    for name, origin in dict.fromkeys(stations):
        yield feature("Point", np.array(origin), kind="station", name=name)
    if not located.names:
        route = fix.origins[:: len(fix.origins) // _MOST_POINTS + 1]
        yield feature("LineString", route, kind="route")
    if len(fix.position) > 1:
        return
    level = fix.directions[0] * (1, 1, 0)
    reach = np.linalg.norm(fix.position - fix.origins, axis=1)
    reach = 1.25 * np.nan_to_num(reach, nan=np.ptp(fix.origins, axis=0).max())
    heard = np.flatnonzero(np.linalg.norm(level, axis=1) > 0)
    for row in heard[:: len(heard) // _MOST_BEARINGS + 1]:
        ray = np.outer([0, reach[row]], level[row] / np.linalg.norm(level[row]))
        yield feature(
            "LineString", fix.origins[row] + ray, kind="bearing", used=bool(fix.used[0, row])
        )
