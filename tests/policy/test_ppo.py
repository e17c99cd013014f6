import dataclasses
import json
import os
import re
import runpy
import socket
import subprocess
import sys
import time
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import command, free_port, run

from specarto_jax.cli import app
from specarto_jax.policy import (
    PRESETS,
    Actor,
    CoverageTask,
    StandInTask,
    Trainer,
    generalised_advantages,
    make_train,
    masked_policy,
)
from specarto_jax.policy.config import coverage_stages
from specarto_jax.policy.driver import train_policy
from specarto_jax.policy.task import default_task
from specarto_jax.storage import archives
from specarto_jax.survey import Reward, SurveyConfig

pytestmark = pytest.mark.slow

toy = runpy.run_path(str(Path(__file__).with_name("toy.py")))
CONFIG, TASK = toy["CONFIG"], toy["Cues"]()


def test_gae_agrees_with_a_plain_loop():
    rng = np.random.default_rng(0)
    rewards, values, done = rng.normal(size=(12, 3)), rng.normal(size=(12, 3)), rng.random((12, 3)) < 0.2
    expected = np.zeros((12, 3))
    for start, env in np.ndindex(12, 3):
        for t in range(start, 12):
            ended = done[t, env] or t == 11
            expected[start, env] += (0.9 * 0.8) ** (t - start) * (
                rewards[t, env] - values[t, env] + (0 if ended else 0.9 * values[t + 1, env])
            )
            if ended:
                break
    np.testing.assert_allclose(
        generalised_advantages(*jax.device_put((rewards, values, done)), 0.9, 0.8), expected, atol=1e-5
    )


def test_masked_actions_have_probability_zero_and_give_no_nan():
    logits, mask = jnp.array([[1.0, 50, 2], [3, 2, 1]]), jnp.array([[True, False, True], [False] * 3])
    policy = masked_policy(logits, mask)
    assert policy.probs[0, 1] == 0 and (policy.sample(seed=0, sample_shape=500)[:, 0] != 1).all()
    slope = jax.grad(
        lambda z: (masked_policy(z, mask).entropy() + masked_policy(z, mask).log_prob(jnp.array([2, 0]))).sum()
    )(logits)
    chex.assert_tree_all_finite([policy.entropy(), slope])


def test_training_reaches_the_best_policy_for_every_seed_under_vmap():
    states, metrics = jax.jit(jax.vmap(make_train(CONFIG), (0, None)))(jax.random.split(jax.random.key(0), 3), TASK)
    assert (
        (metrics["return"][:, 0] < 2.5).all()
        and (metrics["return"][:, -1] > 4.7).all()
        and metrics["return"].max() <= 5
    )
    logits = jax.vmap(lambda p: Actor(4, (16,)).apply({"params": p}, jnp.eye(3)))(states.params["actor"])
    assert (logits[..., :3].argmax(-1) == np.arange(3)).all()


def test_make_train_needs_only_a_key_and_vmaps_over_surveys():
    _, metrics = jax.eval_shape(jax.vmap(make_train(PRESETS["tiny"])), jax.random.split(jax.random.key(0), 3))
    chex.assert_shape([metrics["nmse"], metrics["kl"]], (3, 4))


def test_checkpoints_that_are_cut_short_or_foreign_are_refused(tmp_path):
    short = dataclasses.replace(CONFIG, iterations=2)
    train_policy(short, TASK, tmp_path, every=1)
    with pytest.raises(ValueError, match=r"another configuration \(clip was 0.2, is now 0.3\)"):
        train_policy(dataclasses.replace(short, clip=0.3), TASK, tmp_path, every=1)
    checkpoint = tmp_path / "checkpoint.npz"
    checkpoint.write_bytes(checkpoint.read_bytes()[:-200])
    with pytest.raises(ValueError, match="cut short"):
        train_policy(short, TASK, tmp_path, every=1)


@pytest.mark.parametrize("stage", ["stand-in", "finish"])
def test_the_gpu_preset_lowers_for_cuda_with_no_host_callback(stage):
    real, (first, second) = default_task(4), coverage_stages("gpu")
    config, task = (
        (first, StandInTask(real.bank)) if stage == "stand-in" else (second, CoverageTask(real.env, real.bank))
    )
    state = jax.eval_shape((trainer := Trainer(config)).init, jax.random.key(0), task)
    text = jax.jit(trainer.iterate).trace(state, task).lower(lowering_platforms=("cuda",)).as_text()
    assert "8192x25x25xf32" in text and (stage == "stand-in" or "256x1x100x100xf32" in text)
    assert not re.search("callback|infeed|outfeed|stablehlo.send|lapack", text)


TRAIN = "train", "policy", "--preset", "tiny", "--side", 32, "--scenes", 4, "--every", 1, "--json"
TWO_DEVICES = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}


def weights(folder):
    return archives.load(folder / "policy.npz", "policy weights", 3)[0]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    done = run(*TRAIN, "--out", folder)
    assert json.loads(done.stdout)["episodes"] == 16, done.stderr
    return folder


def test_a_killed_run_resumes_to_the_same_weights(alone, tmp_path):
    with subprocess.Popen(command(*TRAIN, "--out", tmp_path)) as process:
        while process.poll() is None and not (tmp_path / "checkpoint.npz").exists():
            time.sleep(0.005)
        process.kill()
    assert len(archives.load(tmp_path / "checkpoint.npz", "checkpoint")[1]["history"]) < 4
    assert run(*TRAIN, "--out", tmp_path).returncode == 0
    chex.assert_trees_all_equal(weights(tmp_path), weights(alone))
    assert (
        len((tmp_path / "metrics.jsonl").read_text().splitlines()) == 4 and (tmp_path / "learning-curve.png").exists()
    )


def assert_same_run(first, second):
    """Up to the end of the first real iteration. After it, other rounding can send a flight another way."""
    chex.assert_trees_all_close(weights(first / "stand-in"), weights(second / "stand-in"), atol=2e-4)
    rows = [json.loads((folder / "metrics.jsonl").read_text().splitlines()[0]) for folder in (first, second)]
    for name in ("return", "nmse", "entropy", "value_loss", "kl"):  # the last three follow the gradient steps
        np.testing.assert_allclose(rows[0][name], rows[1][name], rtol=1e-3, atol=1e-7, err_msg=name)


def test_two_devices_give_the_result_of_one(tmp_path):
    train_policy(CONFIG, TASK, tmp_path / "one")
    script = [sys.executable, toy["__file__"], tmp_path / "two"]
    done = subprocess.run(script, env=TWO_DEVICES, capture_output=True, text=True)
    assert done.stdout == "2 devices\n", done.stderr
    chex.assert_trees_all_close(weights(tmp_path / "two"), weights(tmp_path / "one"), atol=2e-3)


def test_two_processes_train_as_one_does(alone, tmp_path):
    address = f"127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    plain = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")} | {
        "JAX_PLATFORMS": "cpu"
    }
    shared = *TRAIN, "--out", tmp_path / "processes", "--coordinator", address, "--processes", 2
    processes = [subprocess.Popen(command(*shared, "--process", index), env=plain) for index in (0, 1)]
    try:
        assert [process.wait(400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert_same_run(tmp_path / "processes", alone)
    # One process on two devices rounds as two processes do, so it can be held to the end.
    assert run(*TRAIN, "--out", tmp_path / "devices", env=TWO_DEVICES).returncode == 0
    chex.assert_trees_all_close(weights(tmp_path / "processes"), weights(tmp_path / "devices"), atol=2e-4)


@pytest.mark.parametrize(
    "reward, rules, cause",
    [({"error_clip": 1.0}, {}, "reward.error_clip was 0.25"), ({}, {"fly_j": 9.0}, "config.fly_j was 12.0")],
)
def test_a_changed_reward_or_survey_does_not_resume(alone, reward, rules, cause):
    env, bank = (task := default_task(4)).env, task.bank
    env = env.replace(reward=Reward(**reward), surveyor=env.surveyor.replace(config=SurveyConfig(**rules)))
    with pytest.raises(ValueError, match=cause):
        train_policy(coverage_stages("tiny")[1], CoverageTask(env, bank), alone)


@pytest.mark.parametrize(
    "options, cause",
    [
        (["--paper"], "holds a run of the coverage design, not paper"),
        (["--design", "coverage", "--from-greedy"], "takes no --from-greedy"),
        (["--design", "other"], "There is no design 'other'"),
    ],
)
def test_options_of_another_design_are_refused(alone, options, cause):
    with pytest.raises(ValueError, match=cause):
        app([*map(str, TRAIN), *options, "--out", str(alone)])
