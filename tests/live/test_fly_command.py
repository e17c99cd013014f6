"""``specarto fly`` as a process of its own."""

import json
import signal
import subprocess

import numpy as np
import pytest
import xarray
from helpers import command, run
from sites import CARRIER_HZ, level

from specarto_jax.live.simulated.dongle import SimulatedDongle

pytestmark = pytest.mark.slow

SMALL = "--range", "432M:434M", "--bands", 4, "--cell-size", 4, "--method", "kriging", "--fly-cost", 20


def launch(outing, dongle):
    options = "--vehicle", outing.copter.address, "--radio", dongle.address, "--settle", 0.05, "--battery", 38000
    arguments = command("fly", *options, *SMALL, "--area", outing.area, "--no-fly", outing.zone, "--json")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = outing.enter_context(subprocess.Popen(arguments, cwd=outing.folder, **pipes))
    outing.callback(process.kill)
    return process


def reads(process, text):
    lines = []
    for line in process.stderr:
        lines.append(line)
        if text in line:
            return "".join(lines)
    raise AssertionError("".join(lines))


def test_after_a_kill_the_same_command_resumes_and_ctrl_c_holds_and_writes_the_map(outing):
    copter, log = outing.vehicle(speed_up=5), outing.folder / "out/readings.csv"
    dongle = outing.enter_context(SimulatedDongle(lambda: [(CARRIER_HZ, level(CARRIER_HZ, copter.place))]))
    reads(first := launch(outing, dongle), "Ready")
    outing.hand_over(10)
    outing.until(lambda: outing.path().length > 100)
    first.kill()
    first.wait()
    killed_at, logged = copter.place, log.read_text()
    last = logged.splitlines()[-1].split(",")
    assert logged.endswith("\n") and np.hypot(*np.subtract(copter.plane(last[2], last[1]), killed_at[:2])) < 10

    copter.speed_up = 1
    said = reads(second := launch(outing, dongle), "In control")
    copter.speed_up = 5
    assert "Going on with" in said and float(said.split("so ")[-1].split(" m count")[0]) > 80
    flown = outing.path().length
    outing.until(lambda: outing.path().length > flown + 60)
    second.send_signal(signal.SIGINT)
    stopped_at = copter.place
    summary = json.loads(second.communicate(timeout=120)[0])
    assert second.returncode == 0 and summary["ended"] == "it was stopped" and log.read_text().startswith(logged)
    assert np.linalg.norm(copter.place - stopped_at) < 15 and not copter.velocity.round(1).any()
    assert summary["readings"] + sum(summary["skipped"].values()) == len(log.read_text().splitlines()) - 2
    with xarray.open_dataset(outing.folder / "out/map.nc") as data:
        assert data.power.max(("x", "y")).argmax("band") == 1
    page = (outing.folder / "out/live.html").read_text()
    assert "<svg" in page and "report.html" in page and 'http-equiv="refresh"' not in page


def test_the_simulation_needs_no_hardware(outing):
    options = "--area", outing.area, "--home", "48,9", "--battery", 6000, "--speed-up", 10, "--json"
    done = run("fly", "--simulate", *SMALL, *options, cwd=outing.folder)
    assert done.returncode == 0 and "Hovering over home" in done.stderr, done.stderr
    assert {"out/map.nc", "out/map.tif", "out/report.html"} < set(json.loads(done.stdout)["files"])


def test_there_is_no_default_address(tmp_path):
    done = run("fly", "--radio", "-", "--range", "1M:2M", cwd=tmp_path)
    assert done.returncode == 2 and "--vehicle has no default" in done.stderr and not list(tmp_path.iterdir())
