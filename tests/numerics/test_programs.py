"""Programs that are kept between runs, and the folder that holds them."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from specarto_jax.numerics import programs
from specarto_jax.numerics.programs import Keeper, Program, keep_programs
from specarto_jax.storage.cache import Cache
from specarto_jax.td import OnlineTD


def powered(method, values, power):
    return {"result": method.coupling * values**power * method.alternations}


@pytest.fixture
def compiled(tmp_path):
    """Keeps programs in ``tmp_path``, and has an entry for each that was compiled."""
    record = []

    @contextmanager
    def counting():
        record.append(True)
        yield

    keep_programs(Keeper(Cache(tmp_path), while_compiling=counting))
    yield record
    keep_programs(None)


def in_a_new_run(method=OnlineTD(coupling=1.0), values=np.float32([1, 2]), power=2):  # noqa: B008
    return Program(powered, ("power",), (), heavy=False)(method, values, power)["result"].tolist()


def test_a_later_run_compiles_nothing_and_takes_new_values(compiled):
    assert in_a_new_run() == [2, 8] and len(compiled) == 1
    assert in_a_new_run(OnlineTD(coupling=0.5), jnp.float32([3, 4])) == [9, 16] and len(compiled) == 1


@pytest.mark.parametrize(
    "change, expected",
    [
        ({"power": 3}, [2, 16]),
        ({"values": np.float32([1, 2, 3])}, [2, 8, 18]),
        ({"values": np.int32([1, 2])}, [2, 8]),
        ({"method": OnlineTD(coupling=1.0, alternations=3)}, [3, 12]),
    ],
    ids=["static argument", "shape", "kind", "static field"],
)
def test_a_program_for_other_arguments_is_not_taken(compiled, change, expected):
    in_a_new_run()
    assert in_a_new_run(**change) == expected and len(compiled) == 2


def test_a_change_to_the_code_or_to_jaxs_settings_compiles_anew(compiled, tmp_path, monkeypatch):
    (package := tmp_path / "package").mkdir()
    monkeypatch.setattr(programs, "_PACKAGE", package)
    monkeypatch.setattr(programs, "_surroundings", programs._surroundings.__wrapped__)
    for text in ("A = 1", "A = 1", "A = 2"):
        (package / "module.py").write_text(text)
        in_a_new_run()
    assert len(compiled) == 2
    monkeypatch.setenv("JAX_DEFAULT_MATMUL_PRECISION", "highest")
    in_a_new_run()
    assert len(compiled) == 3


def test_under_a_transformation_it_is_traced(compiled):
    program = Program(powered, ("power",), (), heavy=False)
    assert jax.grad(lambda x: program(OnlineTD(coupling=1.0), x, 2)["result"])(3.0) == 12 and not compiled


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:-1] + b"?"]
)
def test_a_damaged_program_is_made_again_and_replaced(compiled, tmp_path, damage):
    in_a_new_run()
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert in_a_new_run() == in_a_new_run() == [2, 8] and len(compiled) == 2


def test_the_longest_unused_go_first_and_no_file_of_the_users(tmp_path):
    cache = Cache(tmp_path, most_bytes=3500)
    for name in ("notes.txt", "jit_old-cache"):
        (tmp_path / name).write_bytes(bytes(1000))
        os.utime(tmp_path / name, (0, 0))
    for age, key in enumerate("abc", 1):
        assert cache.put(key, bytes(1000))
        os.utime(tmp_path / f"{key}.kept", (age, age))
    assert cache.get("a") == bytes(1000) and cache.put("d", bytes(1000))
    left = sorted(path.name for path in tmp_path.iterdir())
    assert left == ["a.kept", "c.kept", "d.kept", "jit_old-cache", "notes.txt"]


def test_a_folder_that_cannot_be_written_holds_nothing(tmp_path):
    (tmp_path / "file").touch()
    cache = Cache(tmp_path / "file" / "cache")
    assert not cache.put("a", b"1") and cache.get("a") is None


def test_runs_that_share_a_folder_never_see_a_part_of_an_entry(tmp_path):
    contents = [bytes([number]) * 100_000 for number in range(4)]

    def run(content):
        cache = Cache(tmp_path, most_bytes=450_000)
        return [cache.put(key, content) and cache.get(key) for key in "abcde" * 10]

    with ThreadPoolExecutor(4) as pool:
        seen = {each for found in pool.map(run, contents) for each in found}
    assert seen & set(contents) and seen <= {*contents, None, False}
