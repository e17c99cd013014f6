"""Ray-trace tiles at flight height, as a tile file for ``--data``. Needs ``pip install sionna-rt`` and LLVM.

The file is written after every few tiles, and the same command goes on from where it stopped.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import sionna.rt as rt  # first, since it chooses Mitsuba's variant
from invented_city import HALF_SIDE_M, Mesh, invent_city
from scipy.ndimage import gaussian_filter

import mitsuba as mi  # isort: skip

_SIDE, _CELL_M, _EMITTERS = 128, 2.0, 4
_FREQUENCY_HZ, _REFLECTIONS = 3.5e9, 4
_ALTITUDES_M = (20.0, 30.0, 30.0, 50.0, 50.0)
_NO_RAY_DB, _SPECKLED_DB, _SPECKLE_CELLS = -140.0, -100.0, 1.5
_LEAST_BUILT, _MOST_SOLID = 0.15, 0.4  # shares of a tile worth tracing
_TILES_A_TOWN = 6
_SEE_THROUGH_SHARE = 0.15  # of tiles in which rays also pass through walls, which softens the shadows
_SKY_M = 1000.0


def _invented_scene(rng: np.random.Generator) -> Any:
    def solid(name: str, mesh: Mesh, material: str) -> Any:
        shape = mi.Mesh(name, len(mesh.vertices), len(mesh.faces))
        buffers = mi.traverse(shape)
        buffers["vertex_positions"] = mi.Float(mesh.vertices.ravel().astype(np.float32))
        buffers["faces"] = mi.UInt32(mesh.faces.ravel().astype(np.uint32))
        buffers.update()
        surface = rt.ITURadioMaterial(f"{name}-material", material, thickness=0.1)
        return rt.SceneObject(mi_mesh=shape, name=name, radio_material=surface)

    (ground, buildings), scene = invent_city(rng), rt.load_scene()
    walls = str(rng.choice(["concrete", "brick", "marble"]))
    scene.edit(add=[solid("ground", ground, "concrete"), solid("buildings", buildings, walls)])
    return scene


def _places(centre: np.ndarray, bearing: float) -> np.ndarray:
    """Metres east and north of each cell of a tile."""
    rows, cols = (np.indices((_SIDE, _SIDE)) - (_SIDE - 1) / 2) * _CELL_M
    cos, sin = np.cos(bearing), np.sin(bearing)
    return centre + np.stack([cols * cos - rows * sin, cols * sin + rows * cos], -1)


def _surface(scene: Any, places: np.ndarray) -> np.ndarray:
    """The height of the roof or the ground at each place; NaN off the model."""
    east, north = (mi.Float(axis.astype(np.float32)) for axis in places.reshape(-1, 2).T)
    hit = scene.mi_scene.ray_intersect(mi.Ray3f(mi.Point3f(east, north, _SKY_M), mi.Vector3f(0, 0, -1)))
    drop = np.array(hit.t).reshape(places.shape[:2])
    return np.where(np.isfinite(drop), _SKY_M - drop, np.nan)


def _in_decibels(gain: np.ndarray) -> np.ndarray:
    """Weak cells are reached by few rays, so they are smoothed."""
    smoothed = np.minimum(gaussian_filter(gain, _SPECKLE_CELLS), 10 ** (_SPECKLED_DB / 10))
    weak = gain < 10 ** (_SPECKLED_DB / 10)
    return 10 * np.log10(np.maximum(np.where(weak, smoothed, gain), 10 ** (_NO_RAY_DB / 10)))


def trace_tile(scene: Any, half_side_m: float, rays: int, rng: np.random.Generator) -> dict[str, np.ndarray] | None:
    """A tile at a random place and bearing, or ``None`` if that place is too empty or too solid."""
    centre, bearing = rng.uniform(-half_side_m, half_side_m, 2), rng.uniform(0, np.pi / 2)
    places, altitude = _places(centre, bearing), rng.choice(_ALTITUDES_M)
    surface = _surface(scene, places)
    if np.isnan(surface).any():
        return None
    ground = np.quantile(surface, 0.1)
    heights = np.maximum(surface - ground, 0)
    if (heights > 5).mean() < _LEAST_BUILT or (heights >= altitude).mean() > _MOST_SOLID:
        return None

    scene.frequency = _FREQUENCY_HZ
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    see_through = bool(rng.random() < _SEE_THROUGH_SHARE)
    gains, emitters = [], []
    while len(gains) < _EMITTERS:
        row, col = rng.integers(8, _SIDE - 8, 2)
        # Most stand in the street; some on a roof.
        if heights[row, col] > altitude - 5 or (heights[row, col] > 5 and rng.random() > 0.15):
            continue
        mast = 3.0 if heights[row, col] > 5 else rng.uniform(1.5, 8)
        scene.add(rt.Transmitter("emitter", position=[*places[row, col].tolist(), float(surface[row, col] + mast)]))
        traced = rt.RadioMapSolver()(
            scene,
            center=[*centre.tolist(), float(ground + altitude)],
            orientation=[float(bearing), 0.0, 0.0],
            size=[_SIDE * _CELL_M] * 2,
            cell_size=[_CELL_M] * 2,
            samples_per_tx=rays,
            max_depth=_REFLECTIONS,
            refraction=see_through,
        )
        scene.remove("emitter")
        gains.append(_in_decibels(np.array(traced.path_gain)[0]))
        emitters.append((row, col, heights[row, col] + mast))
    return {
        "gain_db": np.array(gains, np.float16),
        "height_m": heights.astype(np.float16),
        "altitude_m": np.float32(altitude),
        "emitters": np.array(emitters, np.float32),
        "centre_m": centre.astype(np.float32),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("city", choices=("munich", "florence", "etoile", "invented"), help="etoile is for testing only")
    parser.add_argument("out", type=Path)
    parser.add_argument("--tiles", type=int, default=300)
    parser.add_argument("--rays", type=int, default=3_000_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    kept = {name: list(array) for name, array in np.load(args.out).items()} if args.out.exists() else {}
    city = None if args.city == "invented" else rt.load_scene(getattr(rt.scene, args.city))
    while (done := len(kept.get("gain_db", ()))) < args.tiles:
        rng = np.random.default_rng([args.seed, done])
        traced: list[dict[str, np.ndarray]] = []
        while not traced:
            scene, half_side_m = (city, 650.0) if city else (_invented_scene(rng), HALF_SIDE_M / 2)
            tries = (trace_tile(scene, half_side_m, args.rays, rng) for _ in range(_TILES_A_TOWN))
            traced = [tile for tile in tries if tile][: args.tiles - done]
        for tile in traced:
            for name, array in tile.items():
                kept.setdefault(name, []).append(array)
        np.savez(scratch := args.out.with_suffix(".partial.npz"), **kept)
        scratch.replace(args.out)
        print(f"{len(kept['gain_db'])} tiles", flush=True)


if __name__ == "__main__":
    main()
