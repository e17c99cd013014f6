import json
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run

import specarto_jax as sj
from specarto_jax.cli.designs import Design
from specarto_jax.scenes import load_bank
from specarto_jax.storage import archives
from specarto_jax.training.supervised import Lesson, Schedule, fit, mean_gradient
from specarto_jax.unfolded.grid_training import GridConfig, whole_grid_task
from specarto_jax.unfolded.training import UnfoldingConfig

pytestmark = pytest.mark.slow


def noisy_descent(saved):
    """It heads for 1, but validation likes 0.5 best."""

    def gradient(params, stream, data, key, step):
        return (params - 1) ** 2, params - 1 + 0.1 * jax.random.normal(key), stream + 1

    return Lesson(
        jnp.zeros(()),
        jnp.zeros(()),
        None,
        gradient,
        lambda p, _: {"error": jnp.abs(p - 0.5)},
        lambda p, _: saved.append(float(p)),
    )


def test_fit_keeps_the_best_weights_and_resumes_exactly(tmp_path):
    schedule, saved = Schedule(steps=100, steps_per_piece=5, learning_rate=0.03), []
    whole = fit(noisy_descent(saved), schedule, tmp_path / "whole", {})
    assert abs(saved[-1] - 0.5) < 0.08 and whole[-1]["error"] > 0.4

    def interrupt(history):
        if len(history) == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(noisy_descent([]), schedule, tmp_path / "parts", {}, interrupt)
    resumed = fit(noisy_descent([]), schedule, tmp_path / "parts", {})
    assert [row["error"] for row in resumed] == [row["error"] for row in whole]


def test_a_task_with_other_settings_does_not_resume(tmp_path):
    def train(**settings):
        fit(noisy_descent([])._replace(settings=UnfoldingConfig(**settings)), Schedule(2, 2), tmp_path, {})

    train()
    with pytest.raises(ValueError, match="field_weight was 0.1, is now 0.2"):
        train(field_weight=0.2)


def test_a_run_is_resumed_only_as_its_own_design_and_an_early_one_any_number_of_times(tmp_path):
    def train(out, design=None, paper=False):
        chosen = Design.chosen(("new", "old", "paper"), design, paper, out, "old")
        fit(noisy_descent([]), Schedule(4, 2), out, chosen.notes)
        return chosen

    assert train(tmp_path / "a").name == "new" and train(tmp_path / "b", paper=True).name == "paper"
    with pytest.raises(ValueError, match="holds a run of the paper design, not new"):
        train(tmp_path / "b")
    fit(noisy_descent([]), Schedule(4, 2), tmp_path / "early", {})
    assert ((early := train(tmp_path / "early")).name, early.notes) == ("old", {})


@pytest.mark.parametrize(
    "name, method",
    [("odu", "odu-td"), ("bnn --paper", "bnn-sf"), ("adaptive", "adaptive-td"), ("adaptive --second-pass", None)],
)
def test_each_trainer_writes_weights_that_load(tmp_path, name, method):
    done = run(*f"train {name} --steps 4 --every 2 --scenes 4 --side 32 --batch 1 --json".split(), "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    trained, shipped = sj.get_method(method, weights=json.loads(done.stdout)["weights"]), sj.get_method(method)
    expected = {key: part for key, part in shipped.params.items() if key != "second_pass" or "--second-pass" in name}
    chex.assert_trees_all_equal_shapes(trained.params, expected)
    chex.assert_tree_all_finite(trained.params)
    first, last = map(json.loads, (tmp_path / "metrics.jsonl").read_text().splitlines())
    assert last["skipped"] == 0 and last["validation_db"] != first["validation_db"]


def test_odu_tds_training_lowers_its_loss_on_examples_that_it_did_not_see(tmp_path):
    bank = load_bank([], "train", 8, 32)
    task = whole_grid_task(GridConfig(stages=1, channels=8, unusual=False), bank, bank, 0, tmp_path / "odu-td.npz")
    fit(task._replace(validate=lambda *_: {"unused": 0.0}), Schedule(60, 60, 1e-2), tmp_path, {})
    loss = jax.jit(lambda params, seed: task.gradient(params, None, task.data, jax.random.key(seed), 0)[0])
    trained = sj.get_method("odu-td", weights=tmp_path / "odu-td.npz").params
    assert np.mean([loss(task.params, seed) - loss(trained, seed) for seed in range(100, 116)]) > 0.2
    moved = jax.tree.map(lambda before, after: (before != after).any(), task.params, trained)
    assert all(jax.tree.leaves(moved)), moved


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_batchs_gradient_is_the_mean_on_either_branch(backend, monkeypatch):
    rng = np.random.default_rng(0)
    weights, batch = rng.normal(size=3), rng.normal(size=(5, 3))
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    step = partial(mean_gradient, lambda params, example: ((params @ example) ** 2, params @ example))
    assert ("scan" in str(jax.make_jaxpr(step)(weights, batch))) == (backend == "cpu")
    outputs = batch @ weights
    expected = np.mean(outputs**2), 2 * outputs @ batch / 5, outputs
    chex.assert_trees_all_close(jax.jit(step)(weights, batch), expected, rtol=1e-5)


def test_odu_td_learns_the_same_from_a_batch_at_once_as_on_a_gpu(monkeypatch, tmp_path):
    bank = load_bank([], "train", 8, 32)
    task = whole_grid_task(GridConfig(stages=1, channels=8, unusual=False), bank, bank, 0, tmp_path)

    def gradient():
        return jax.jit(lambda params: task.gradient(params, None, task.data, jax.random.key(0), 0)[:2])(task.params)

    one_by_one = gradient()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    chex.assert_trees_all_close(gradient(), one_by_one, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("loss, slope", [(1.0, np.nan), (np.nan, 1.0), (np.inf, np.inf)])
def test_training_that_teaches_nothing_stops_and_saves_nothing(tmp_path, loss, slope):
    task = noisy_descent(saved := [])._replace(gradient=lambda params, stream, *_: (loss, params + slope, stream))
    with pytest.raises(FloatingPointError, match="not finite in 5 of steps 1 to 5"):
        fit(task, Schedule(steps=10, steps_per_piece=5), tmp_path, {})
    assert not saved and not list(tmp_path.iterdir())


def test_a_stray_step_that_is_not_finite_is_counted_and_left_out_of_the_loss(tmp_path):
    task = noisy_descent([])._replace(
        gradient=lambda p, stream, data, key, step: (jnp.where(step == 2, np.nan, 3.0), p, stream)
    )
    (row,) = fit(task, Schedule(steps=5, steps_per_piece=5), tmp_path, {})
    assert (row["loss"], row["skipped"]) == (3, 1)


def test_files_of_another_kind_or_a_later_version_are_refused(tmp_path):
    archives.save(path := tmp_path / "a.npz", "survey", {"a": np.ones(2)}, version=2)
    with pytest.raises(ValueError, match="holds survey, not odu-td weights"):
        sj.get_method("odu-td", weights=path)
    with pytest.raises(ValueError, match="format version 2"):
        archives.load(path, "survey")
