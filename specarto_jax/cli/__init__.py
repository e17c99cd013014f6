"""The ``specarto`` command. Each command imports what it needs when it runs, so that ``--help`` is quick."""

from __future__ import annotations

import codecs
import gc
import io
import os
import sys
from typing import NoReturn

import typer

from specarto_jax.cli import fly, inspect, make_map, plan, survey, train, train_calibration, train_policy
from specarto_jax.cli.common import printable
from specarto_jax.cli.repeats import refuse_repeats

app = typer.Typer(
    help="Map received power over space and frequency, and plan where to fly next.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(survey.survey)
app.command("map")(make_map.make_map)
app.command()(inspect.inspect)
app.command()(plan.plan)
app.command()(fly.fly)
train.app.command()(train_policy.policy)
train.app.command()(train_calibration.calibration)
app.add_typer(train.app, name="train")
refuse_repeats(app, train.app)


_OBJECTS_BETWEEN_COLLECTIONS, _REUSED_BYTES = 1_000_000, 30 << 20
_PLAIN_SIGNS = {"±": "+/-", "×": "x", "–": "-", "−": "-", "…": "...", "°": " deg"}


def _in_plain_signs(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_PLAIN_SIGNS.get(sign, "?") for sign in error.object[error.start : error.end]), error.end


codecs.register_error("specarto", _in_plain_signs)


def main() -> None:
    """Run the command. A user's mistake exits with status 2 and no traceback."""
    # Importing and tracing make millions of objects that stay alive, and collecting often finds nothing among them.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Once glibc has seen a block this large freed, it reuses smaller ones instead of mapping fresh pages for each.
    bytes(_REUSED_BYTES)
    # A name from a file, or a sign such as ±, must not end the run on a console that lacks it.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="specarto")
    try:
        app()
    except (ValueError, FloatingPointError) as error:
        print(printable(f"specarto: {error}"), file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("specarto: out of memory. Use fewer --bands, a larger --cell-size or a smaller file.", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"specarto: {error.filename or 'a file'}: {error.strerror or error}.", file=sys.stderr)
        sys.exit(2)


def run_and_exit() -> NoReturn:
    """``main`` as a process of its own. It ends at once, since taking JAX apart takes a tenth as long as a map."""
    try:
        main()
    except SystemExit as ending:
        if ending.code:
            raise
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(0)
