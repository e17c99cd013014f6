"""The code in the docs, the notebooks and the benchmark scripts runs."""

import json
import re
import runpy
import shlex
import subprocess
import sys

import nbformat
import pytest
import typer
from helpers import ROOT, run
from nbclient import NotebookClient

from specarto_jax.cli import app

pytestmark = pytest.mark.slow


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", ["README.md", "docs/index.md", "docs/extending.md", "docs/unfolding.md"])
def test_python_in_the_docs(page, tmp_path):
    assert python("-c", "\n".join(blocks(page, "python")), cwd=tmp_path).stdout


def test_the_readmes_map_line_runs_as_written(tmp_path):
    (line,) = re.findall(r"specarto map .*", "".join(blocks("README.md", "sh")))
    done = run(*shlex.split(line, comments=True)[1:], "--out", tmp_path, "--json", cwd=ROOT)
    summary = json.loads(done.stdout)
    assert summary["heights_m"] == [30, 60] and summary["cv_rmse_db"] < summary["kriging_cv_rmse_db"]
    assert {path.name for path in tmp_path.iterdir()} >= {"map.nc", "map.tif", "map.kmz", "map.png", "report.html"}


def test_the_walkthrough(tmp_path):
    python(ROOT / "tests/flights.py", cwd=tmp_path)
    for line in "".join(blocks("docs/walkthrough.md", "sh")).replace("\\\n", "").splitlines():
        done = run(*shlex.split(line)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    named = re.findall(r"`((?:map|next)/[\w.]+)`", (ROOT / "docs/walkthrough.md").read_text("utf-8"))
    assert len(named) == 7 and all((tmp_path / name).stat().st_size for name in named)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    drawing = [cell for cell in notebook.cells if re.search(r"\b(plt\.\w+|Image|draw_\w+)\(", cell.source)]
    assert drawing and all("image/" in str([list(shown.get("data", ())) for shown in cell.outputs]) for cell in drawing)


SCRIPTS = [
    path.stem for path in sorted((ROOT / "benchmarks").glob("*.py")) if "harness.run(" in path.read_text("utf-8")
]


@pytest.fixture
def benchmark(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, which has traced much of it already, unless it starts workers of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "benchmarks")

    def quick(name, *options):
        script = ROOT / f"benchmarks/{name}.py"
        arguments = [str(script), "--quick", "--out", ".", *options]
        if "processes import apart" in script.read_text("utf-8"):
            done = python(*arguments, cwd=tmp_path)
            return done.stdout, done.stderr
        monkeypatch.setattr(sys, "argv", arguments)
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr()

    return quick


@pytest.mark.parametrize("name", sorted(set(SCRIPTS) - {"accuracy", "tuning"}))  # the next two tests run those
def test_quick_benchmark(name, benchmark, tmp_path):
    assert "| --- |" in benchmark(name)[0]
    assert json.loads((tmp_path / f"{name}-quick.json").read_text())["versions"]["jax"]


def test_a_benchmark_resumes_and_takes_a_method_of_your_own(benchmark, tmp_path):
    (tmp_path / "mine.py").write_text(blocks("docs/extending.md", "python")[0].split("\n\n\nscene =")[0])
    assert "| odu-td |" in benchmark("accuracy")[0]
    tables, progress = benchmark("accuracy", "--add", "mine:InverseDistance")
    measured = [line for line in progress.splitlines() if line.startswith("measured")]
    assert len(measured) == 4 and all("InverseDistance" in line for line in measured)
    assert "| InverseDistance |" in tables


def test_results_of_an_earlier_format_are_kept_until_they_are_asked_for_again(benchmark, tmp_path):
    tables, progress = benchmark("tuning")
    assert "| online-td |" in tables and "measured online-td" in progress
    path = tmp_path / "tuning-quick.json"
    content = json.loads(path.read_text())
    (commit,) = content.pop("commits")
    path.write_text(json.dumps(content | {"version": 2, "behind": {"hash": "0", "files": []}}))
    again, progress = benchmark("tuning")
    assert again == tables and "of commit unknown" in progress and "measured" not in progress
    assert "measured online-td" in benchmark("tuning", "--again")[1]
    assert json.loads(path.read_text())["commits"] == [commit]


@pytest.mark.parametrize("low, high, word", [(1.1, 3, "holds"), (-1, 3, "undecided"), (-1, 0.9, "**fails**")])
def test_a_verdict_follows_its_interval(low, high, word):
    assert runpy.run_path(str(ROOT / "benchmarks/summaries.py"))["verdict"]((high, low, high), least=1) == word


def test_the_docs_tables_are_those_of_the_committed_results(tmp_path):
    assert not python(ROOT / "benchmarks/present.py", "--check", cwd=tmp_path).stdout


def test_the_command_reference_names_every_option():
    def options(command):
        names = [each.opts + each.secondary_opts * (each.default is True) for each in command.params]
        own = {name for some in names for name in some if name.startswith("--")}
        return own.union(*map(options, getattr(command, "commands", {}).values()))

    page = (ROOT / "docs/commands.md").read_text("utf-8")
    assert set(re.findall(r"--[a-z][a-z-]+", page)) - {"--help"} == options(typer.main.get_command(app))
