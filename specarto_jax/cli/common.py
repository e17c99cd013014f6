"""What the commands share: options, progress and the summary."""

from __future__ import annotations

import inspect
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.console import Console

_COMPILING, _COMPILING_ONCE = "compiling", "compiling, once for this size"
_LOGGED_LINES = 10
Out = Annotated[Path, typer.Option("--out", help="Output folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of the summary.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Seed of every random draw.")]
Method = Annotated[str | None, typer.Option(help="Reconstruction method, if not the default.")]
Paper = Annotated[bool, typer.Option("--paper", help="Exactly as the paper writes it, with none of our departures.")]
Weights = Annotated[Path | None, typer.Option(help="Your own trained weights for the method.")]
OptionGroup = dict[str, tuple[Any, Any]]  # each option's annotation and default, by its name


def also_takes(*groups: OptionGroup) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these options too. It finds their values in its context's ``params``."""
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        for group in groups
        for name, (annotation, default) in group.items()
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = inspect.signature(command, eval_str=True)

        @wraps(command)
        def call(**given: Any) -> None:
            command(**{name: given[name] for name in own.parameters})

        parameters = [*own.parameters.values(), *added]
        call.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {each.name: each.annotation for each in parameters}
        return call

    return decorate


def comma_numbers(option: str, text: str, form: str, separator: str = ",") -> Any:
    """As many numbers as ``form`` names."""
    try:
        found = tuple(float(part) for part in text.replace(separator, ",").split(","))
    except ValueError:
        found = ()
    if len(found) != len(form.split(separator)):
        raise ValueError(f"{option} {text!r} is not {form}.")
    return found


def error_console() -> Console:
    """Only a real terminal is redrawn. Notebooks set ``FORCE_COLOR``, which rich would take for one."""
    from rich.console import Console

    return Console(stderr=True, force_terminal=None if sys.stderr.isatty() else False)


class ProgressBar:
    """A bar on standard error. Call it with how far the work is and what it is doing. A log gets plain lines."""

    def __init__(self, title: str, total: float) -> None:
        from rich import progress

        columns = progress.BarColumn(20), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
        self._console = error_console()
        self._bar = progress.Progress(title, *columns, "{task.description}", console=self._console)
        self._task = self._bar.add_task(_COMPILING, total=total)
        self._title, self._total, self._text = title, total, _COMPILING
        self._logged: set[int | str] = set()

    def __enter__(self) -> ProgressBar:
        if self._console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def __call__(self, done: float, text: str, logged: bool = True) -> None:
        """What comes before the input is checked is not ``logged``, so that a mistake stays one line."""
        self._text = text
        self._bar.update(self._task, completed=done, description=text)
        if logged:
            self._log(int(_LOGGED_LINES * done / self._total), f"{done / self._total:4.0%} {text}")

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Says so meanwhile."""
        self._bar.update(self._task, description=_COMPILING_ONCE)
        self._log(_COMPILING, _COMPILING_ONCE)
        try:
            yield
        finally:
            self._bar.update(self._task, description=self._text)

    def _log(self, occasion: int | str, line: str) -> None:
        if not self._console.is_terminal and occasion not in self._logged:
            self._logged.add(occasion)
            self._console.print(f"{self._title} {line}", markup=False, highlight=False, soft_wrap=True)


def printable(text: str) -> str:
    """A name from a file cannot move the cursor or change the terminal's colours."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def finish(summary: dict[str, Any], as_json: bool, *lines: str) -> None:
    print(json.dumps(summary, allow_nan=False) if as_json else "\n".join(printable(line) for line in lines if line))
