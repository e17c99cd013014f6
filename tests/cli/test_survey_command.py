import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import field, run
from PIL import Image

pytestmark = pytest.mark.slow


def test_a_survey_of_a_png_writes_its_picture_and_animation(tmp_path):
    grey = (255 * field((20, 20), (48, 60))).astype(np.uint8)
    grey[30:40, 30:45] = 0
    Image.fromarray(grey).save(tmp_path / "0_0.png")
    options = "--method", "odu-td", "--planner", "ppo", "--energy", 3000, "--animate", "--json"
    done = run("survey", "--scene", "0_0.png", *options, cwd=tmp_path)
    summary = json.loads(done.stdout)
    assert (
        summary["nmse_db"] < -18
        and 2990 < summary["energy_j"] <= 3000
        and summary["slots"] >= 56
        and "100%" in done.stderr
    )
    with Image.open(tmp_path / "out/survey.png") as picture, Image.open(tmp_path / "out/survey.gif") as animation:
        assert picture.width > 1000 and animation.n_frames >= 9


def test_a_crowded_band_is_flown_in_dbm_and_drawn(tmp_path):
    summary = json.loads(run("survey", "--carriers", 3, "--energy", 2500, "--animate", "--json", cwd=tmp_path).stdout)
    assert summary["rmse_db"] < 2.5 and summary["coverage"] > 0.75 and 1 <= len(summary["emitters"]) <= 3
    assert all(emitter["radius"] > 0 and len(emitter["bands"]) == 1 for emitter in summary["emitters"])
    with Image.open(tmp_path / "out/survey.png") as picture:
        assert picture.height > 900
    refused = run("survey", "--carriers", 3, "--index", 2, cwd=tmp_path)
    assert refused.returncode == 2 and "takes no --scene or --index" in refused.stderr


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "specarto_jax", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "survey" in done.stdout and "typer" in imported and not {"jax", "numpy"} & imported
