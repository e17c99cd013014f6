"""No command removes or replaces a file that is not its own, or drops an option's earlier value."""

import subprocess
import sys

import pytest
import typer
from helpers import AWKWARD, run

from specarto_jax.cli import app
from specarto_jax.storage.outputs import OutputFolder

LOG = AWKWARD / "zero-sentinel.csv"
QUICK_MAP = "map", LOG, "--method", "kriging", "--no-validate"


def write(folder, *names, text="new", obsolete=(), inputs=()):
    with OutputFolder(folder, "map", inputs).writing(obsolete) as scratch:
        for name in names:
            (scratch / name).write_text(text)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_files_appear_together_or_not_at_all_and_spare_inputs(tmp_path):
    write(tmp_path, "b", text="old")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt), OutputFolder(tmp_path, "map").writing() as scratch:
        (scratch / "b").write_text("new")
        raise KeyboardInterrupt
    with pytest.raises(ValueError, match="would replace an input"):
        write(tmp_path, "a", "b", inputs=[tmp_path / "b"])
    assert contents(tmp_path) == before


def test_its_own_files_are_replaced_or_removed_and_others_are_left(tmp_path):
    write(tmp_path, "kept", "gone", "edited", text="old")
    (tmp_path / "edited").write_text("the user's")
    (tmp_path / "foreign").write_text("the user's")
    write(tmp_path, "kept", obsolete=("kept", "gone", "edited", "foreign"))
    for name in ("edited", "foreign"):
        with pytest.raises(ValueError, match=f"{name} would be replaced"):
            write(tmp_path, "kept", name, text="newer")
    found = {path.name: path.read_text() for path in tmp_path.glob("[!.]*")}
    assert found == {"kept": "new", "edited": "the user's", "foreign": "the user's"}


@pytest.mark.parametrize(
    "arguments, name",
    [
        (f"map {LOG}", "map.tif"),
        ("plan --home=48,9 --area=8.9,47.9,9.1,48.1", "mission.plan"),
        ("survey", "survey.png"),
        ("fly --simulate", "report.html"),
        ("train bnn", "bnn-sf.npz"),
        ("train policy", "policy.npz"),
        ("train calibration --method kriging", "calibration.json"),
    ],
    ids=lambda text: text.split()[0],
)
def test_each_command_refuses_to_replace_someone_elses_file(tmp_path, arguments, name):
    (tmp_path / name).write_text('{"weights": {}}')
    with pytest.raises(ValueError, match=f"{name} would be replaced"):
        app([*arguments.split(), "--out", str(tmp_path)], standalone_mode=False)
    assert contents(tmp_path) == {name: b'{"weights": {}}'}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_ends_in_a_sentence_with_the_earlier_results_intact(tmp_path):
    assert run(*QUICK_MAP, "--out", tmp_path).returncode == 0
    before = contents(tmp_path)
    limited = "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)); "
    limited += "runpy.run_module('specarto_jax', run_name='__main__')"
    arguments = map(str, (*QUICK_MAP, "--out", tmp_path))
    done = subprocess.run([sys.executable, "-B", "-c", limited, *arguments], capture_output=True, text=True)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "no room on the disk" in done.stderr.splitlines()[-1] and contents(tmp_path) == before


def single_valued_options(command, path=()):
    for option in command.params:
        if option.param_type_name == "option" and not option.multiple:
            if option.secondary_opts:
                yield *path, option.opts[0], option.secondary_opts[0]
            elif not option.is_flag:
                yield *path, option.opts[0], "1", f"{option.opts[0]}=2"
    for name, below in getattr(command, "commands", {}).items():
        yield from single_valued_options(below, (*path, name))


def test_every_option_that_takes_one_value_refuses_a_second():
    command = typer.main.get_command(app)
    repeats = list(single_valued_options(command))
    assert len(repeats) > 150
    for arguments in repeats:
        with pytest.raises(ValueError, match="takes one value, but was given 2"):
            command.main(list(arguments), standalone_mode=False)


def test_the_same_value_twice_drops_nothing_and_is_accepted(capsys):
    app(["inspect", str(LOG), "--json", "--json", "--scale", "db", "--scale=db"], standalone_mode=False)
    assert '"readings": 98' in capsys.readouterr().out
