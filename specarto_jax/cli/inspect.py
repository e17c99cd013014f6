"""``specarto inspect``."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from specarto_jax.cli import file_options as opt
from specarto_jax.cli.common import Json, also_takes, finish


def _lines(found: dict[str, Any]) -> Iterator[str]:
    yield f"{found['format']}: {found['readings']:,} readings"
    if "freq_min_hz" in found:
        low, high = found["freq_min_hz"] / 1e6, found["freq_max_hz"] / 1e6
        yield f"Frequencies: {low:.7g} to {high:.7g} MHz in {found['channels']:,} channels"
    if "peak_db" in found:
        where = f" at {found['peak_hz'] / 1e6:.7g} MHz" if "peak_hz" in found else ""
        yield f"Strongest: {found['peak_db']:.2f} {found['unit']}{where}"
    if "bounds" in found:
        yield f"West, south, east, north ({found['position']}): {found['bounds']}"
    if "heights_m" in found:
        yield f"Heights: {', '.join(f'{height:g}' for height in found['heights_m'])} m"
    if "transmitters" in found:
        yield f"Transmitters: {found['transmitters']:,}"
    if "start" in found:
        yield f"Times: {found['start']} to {found['end']}"
    elif "span_s" in found:
        yield f"Times: {found['span_s']:,g} s, on a clock with no date"


@also_takes(opt.EACH_FILE)
def inspect(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A table, a sweep log or a track.")],
    as_json: Json = False,
) -> None:
    """Say what a file holds, and what in it was skipped and why."""
    from specarto_jax.logs.description import describe
    from specarto_jax.logs.log import describe_skipped
    from specarto_jax.logs.reading import read_log, read_options

    found = describe(read_log(file, read_options(**opt.file_options(context))))
    finish(found, as_json, *_lines(found), f"Skipped: {describe_skipped(found['skipped'])}", *found.get("notes", ()))
