"""``specarto inspect``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from specarto_jax.cli import file_options as opt
from specarto_jax.cli.common import Json, also_takes, finish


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
    finish(
        found,
        as_json,
        f"{found['format']}: {found['readings']:,} readings",
        "Frequencies: {:.7g} to {:.7g} MHz in {:,} channels".format(
            found["freq_min_hz"] / 1e6, found["freq_max_hz"] / 1e6, found["channels"]
        )
        if "freq_min_hz" in found
        else "",
        f"Strongest: {found['peak_db']:.2f} {found['unit']}"
        + (f" at {found['peak_hz'] / 1e6:.7g} MHz" if "peak_hz" in found else "")
        if "peak_db" in found
        else "",
        f"West, south, east, north ({found['position']}): {found['bounds']}" if "bounds" in found else "",
        f"Heights: {', '.join(f'{height:g}' for height in found['heights_m'])} m" if "heights_m" in found else "",
        f"Transmitters: {found['transmitters']:,}" if "transmitters" in found else "",
        f"Times: {found['start']} to {found['end']}" if "start" in found else "",
        f"Times: {found['span_s']:,g} s, on a clock with no date" if "span_s" in found and "start" not in found else "",
        f"Skipped: {describe_skipped(found['skipped'])}",
        *found.get("notes", ()),
    )
