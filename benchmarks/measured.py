"""Maps of real flight logs, scored on stretches that they were not given, and how near they put the transmitter."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import harness
import numpy as np
import pandas as pd
import pyproj
import simulated_log
from plain_kriging import krige_at

import specarto_jax as sj
from specarto_jax.types import Z90

_STRETCHES, _ON_LEVEL_M, _SCORED_EVERY_M, _MEANS = 8, 5.0, 2.0, 256
_ROOM_DEGREES = 3e-4


class Flight(NamedTuple):
    log: pd.DataFrame  # time, latitude, longitude, altitude_m and power_db
    transmitter: tuple[float, float]  # longitude and latitude

    def metres(self, longitude: Any, latitude: Any) -> np.ndarray:
        local = pyproj.Proj(proj="aeqd", lon_0=self.transmitter[0], lat_0=self.transmitter[1])
        return np.stack(local(longitude, latitude), -1)

    def level(self) -> pd.DataFrame:
        """The good readings at flight height, with their metres from the transmitter and along the way."""
        log = self.log[np.isfinite(self.log.power_db)]
        log = log[(log.altitude_m - log.altitude_m.median()).abs() < _ON_LEVEL_M].drop(columns="time")
        x, y = self.metres(log.longitude, log.latitude).T
        return log.assign(x=x, y=y, flown=np.cumsum(np.hypot(np.diff(x, prepend=x[0]), np.diff(y, prepend=y[0]))))


def _flights(folder: Path | None) -> dict[str, list[Flight]]:
    """By the first word of their names. Without a folder, two simulated ones."""
    if folder is None:
        logs = [
            simulated_log.simulated_log(0, (height,)).rename(columns={"rssi_dbm": "power_db"}) for height in (30, 60)
        ]
        mast = simulated_log.degrees(*simulated_log.MAST[:2])
        return {"simulated": [Flight(log[log.power_db != 0], mast) for log in logs]}
    found: dict[str, list[Flight]] = {}
    for each in pd.read_csv(folder / "transmitters.csv").itertuples():
        flight = Flight(pd.read_csv(folder / f"{each.flight}.csv.gz"), (each.longitude, each.latitude))
        found.setdefault(each.flight.split("-")[0], []).append(flight)
    return found


def _mapped(logs: list[pd.DataFrame], whole: list[Flight]) -> sj.GroundMap:
    places = pd.concat([flight.log for flight in whole])[["longitude", "latitude"]]
    extent = (*places.min() - _ROOM_DEGREES, *places.max() + _ROOM_DEGREES)
    with tempfile.TemporaryDirectory() as folder:
        for number, log in enumerate(logs):
            log.to_csv(Path(folder, f"{number}.csv"), index=False)
        return sj.map_readings(sj.read(*sorted(Path(folder).iterdir())), extent=extent, validate=False)


def held_out(flights: list[Flight]) -> list[dict[str, float]]:
    """Mean square errors of one map of these flights, less every second stretch. Kriging sees one flight at a time."""
    scores, levels = [], [flight.level() for flight in flights]
    knowing = _mapped([flight.log for flight in flights], flights)
    for fold in (0, 1):
        hidden = [
            (each.flown * _STRETCHES // (each.flown.max() + 1) + fold + i) % 2 == 0 for i, each in enumerate(levels)
        ]
        ground = _mapped([flight.log.drop(rows.index[rows]) for flight, rows in zip(flights, hidden)], flights)
        for level, rows in zip(levels, hidden):
            scored = level[rows].groupby(level.flown // _SCORED_EVERY_M).first()
            means = level[~rows].groupby(level.flown * _MEANS // level.flown.max()).mean()
            kriged = krige_at(means[["x", "y"]].to_numpy(), means.power_db.to_numpy(), scored[["x", "y"]].to_numpy())
            where = scored[["longitude", "latitude"]], level.altitude_m.median()
            (mean, std), known = (each[:, 0] for each in ground.at(*where)), knowing.at(*where)[0][:, 0]
            ours, theirs, given = (np.mean((each - scored.power_db) ** 2) for each in (mean, kriged, known))
            inside = np.abs(mean - scored.power_db) < Z90 * np.hypot(std, ground.result.noise)
            scores.append({"ours": ours, "kriging": theirs, "given": given, "coverage": inside.mean()})
    return scores


def located(flights: list[Flight]) -> dict[str, float]:
    """Metres from the transmitter. If no emitter is reported, the strongest reading stands in, with no radius."""
    strongest = pd.concat([flight.level() for flight in flights]).nlargest(1, "power_db").iloc[0]
    nearest, found = (
        float(np.hypot(strongest.x, strongest.y)),
        _mapped([each.log for each in flights], flights).emitters(),
    )
    miss = float(np.hypot(*flights[0].metres(found[0]["lon"], found[0]["lat"]))) if found else nearest
    return {"miss": miss, "radius": found[0]["radius_m"] if found else 0.0, "strongest": nearest}


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    for kind, flights in _flights(args.logs).items():
        jobs = {} if args.quick else {f"{kind}, each flight alone": [[flight] for flight in flights]}
        if len({flight.transmitter for flight in flights}) == 1:
            jobs[f"{kind}, all heights at once"] = [flights]
        for name, maps in jobs.items():
            results.measure(f"error/{name}", lambda maps: [score for each in maps for score in held_out(each)], maps)
            results.measure(f"place/{name}", lambda maps: [located(each) for each in maps], maps)


if __name__ == "__main__":
    options = harness.parser(__doc__)
    options.add_argument("--logs", type=Path, help="a folder of NAME.csv.gz, with a transmitters.csv that lists them")
    harness.run("measured", options, experiment)
