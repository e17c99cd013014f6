"""Whole street maps with their buildings known, under the protocols of RMSampler and of RadioUNet."""

from __future__ import annotations

import argparse
from typing import NamedTuple

import harness
import numpy as np
from plain_kriging import krige_band

import specarto_jax as sj
from specarto_jax.scenes import list_fields

_DRAWS = 8  # of the readings, on each map
_THRESHOLD = 0.2  # the grey level below which RadioUNet takes a pixel as dark


class Protocol(NamedTuple):
    readings: int
    noise: float
    measure: str


PROTOCOLS = [Protocol(8, 0.02, "nmse"), Protocol(16, 0.02, "nmse"), Protocol(100, 0, "rmse"), Protocol(300, 0, "rmse")]
SYSTEMS = ("kriging", "transmitter unknown", "transmitter known")


def _error(estimate: np.ndarray, truth: np.ndarray, valid: np.ndarray, measure: str) -> float:
    """Outdoor NMSE, or the mean square error over all pixels of the thresholded picture."""
    if measure == "nmse":
        return float(((estimate - truth)[valid] ** 2).sum() / (truth[valid] ** 2).sum())
    ours, theirs = (np.maximum(grey * valid - _THRESHOLD, 0) / (1 - _THRESHOLD) for grey in (estimate, truth))
    return float(((ours - theirs) ** 2).mean())


def _maps(args: argparse.Namespace) -> list[tuple[np.ndarray, np.ndarray]]:
    """The field and the outdoor cells of each."""
    if not args.data:
        return [(layout.fields[0], layout.valid) for layout in harness.layouts(args)["generated street"]]
    entries = [entry for path in args.data for entry in list_fields(path, "test") if entry.kind == "street"]
    if not entries:
        raise ValueError("--data holds no test street maps. Give a RadioMapSeer folder.")
    return [entry.read()[:2] for entry in entries[: args.scenes]]


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    maps = _maps(args)

    def errors(protocol: Protocol, system: str) -> list[float]:
        found = []
        for index, (truth, valid) in enumerate(maps):
            named = [np.unravel_index(truth.argmax(), truth.shape)] if system == "transmitter known" else None
            for draw in range(1 if args.quick else _DRAWS):
                rng = np.random.default_rng([args.seed, index, draw])
                cells = rng.choice(np.argwhere(valid), protocol.readings, replace=False)
                values = truth[tuple(cells.T)] + protocol.noise * rng.normal(size=len(cells))
                if system == "kriging":
                    estimate = krige_band(cells, values, truth.shape)
                else:
                    estimate = sj.reconstruct(cells, values, truth.shape, valid, transmitters=named).mean[..., 0]
                found.append(_error(np.clip(estimate, 0, 1), truth, valid, protocol.measure))
        return found

    for protocol in PROTOCOLS[1:3] if args.quick else PROTOCOLS:
        for system in SYSTEMS[:2] if args.quick else SYSTEMS:
            results.measure(f"{protocol.measure} {protocol.readings}/{system}", errors, protocol, system)


if __name__ == "__main__":
    harness.run("street_maps", harness.parser(__doc__), experiment)
