"""What the commands share: options, progress and the summary."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

Out = Annotated[Path, typer.Option("--out", help="Output folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of the summary.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Seed of every random draw.")]
Method = Annotated[str | None, typer.Option(help="Reconstruction method, if not the default.")]
Paper = Annotated[bool, typer.Option("--paper", help="Exactly as the paper writes it, with none of our departures.")]
Weights = Annotated[Path | None, typer.Option(help="Your own trained weights for the method.")]


def cache_compilations() -> None:
    """Keep compiled programs between runs, unless the user has set up JAX's cache or no folder can be made."""
    import jax

    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "specarto"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@contextmanager
def progress_bar(title: str, total: float) -> Iterator[Callable[[float, str], None]]:
    """A bar on standard error, and a function that sets how far it is and what it says. A log gets plain lines."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn(title),
        BarColumn(20),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    bar = Progress(*columns, console=console)
    with bar if console.is_terminal else nullcontext():
        task, tenths = bar.add_task("compiling", total=total), set[int]()

        def show(done: float, text: str) -> None:
            bar.update(task, completed=done, description=text)
            if not console.is_terminal and (tenth := int(10 * done / total)) not in tenths:
                tenths.add(tenth)
                console.print(f"{title} {done / total:4.0%} {text}", markup=False, highlight=False, soft_wrap=True)

        yield show


def printable(text: str) -> str:
    """A name from a file cannot move the cursor or change the terminal's colours."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def finish(summary: dict[str, Any], as_json: bool, *lines: str) -> None:
    print(json.dumps(summary, allow_nan=False) if as_json else "\n".join(printable(line) for line in lines if line))
