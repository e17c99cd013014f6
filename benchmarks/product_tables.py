"""Tables and figures of what goes beyond the paper."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from summaries import Rows, decibels, groups, interval, spelled, table, under


def rivals(rows: Rows, figure: Figure) -> list[str]:
    lines = []
    for measure, score in (("nmse", decibels), ("rmse", lambda errors: np.sqrt(np.mean(errors, axis=-1)))):
        for case in groups(under(rows, measure)):
            methods = dict(sorted(under(under(rows, measure), case).items()))
            kriged = methods.pop("kriging")
            leads = [interval(lambda a, b, f=score: f(a) - f(b), kriged, errors) for errors in methods.values()]
            lines.append((case, f"{measure.upper()} {score(kriged):.2f}", *(spelled(lead, 2) for lead in leads)))
    return [table(("Input", "Kriging (dB)", *(f"Lead of {name} (dB)" for name in methods)), lines)]


def crowded(rows: Rows, figure: Figure) -> list[str]:
    def less_error(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return 100 * (1 - np.sqrt(ours.mean(-1) / theirs.mean(-1)))

    lines = []
    for name, scenes in rows.items():
        ours, theirs, covered, emitters = (
            [s[key] for s in scenes] for key in ("ours", "kriging", "coverage", "emitters")
        )
        held = [each for scene in scenes for each in scene["held"]]
        errors = f"{np.sqrt(np.mean(ours)):.2f} / {np.sqrt(np.mean(theirs)):.2f}"
        found = f"{len(held)} of {sum(emitters)}", f"{np.mean(held):.2f}" if held else ""
        lines.append((name, errors, spelled(interval(less_error, ours, theirs)), f"{np.mean(covered):.2f}", *found))
    header = (
        "Input",
        "RMS error, ours / kriging (dB)",
        "Less error (%)",
        "Inside 90 %",
        "Emitters reported",
        "In radius",
    )
    return [table(header, lines)]


def measured(rows: Rows, figure: Figure) -> list[str]:
    def lead(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.sqrt(theirs.mean(-1)) - np.sqrt(ours.mean(-1))

    errors, places = [], []
    for name, scores in under(rows, "error").items():
        ours, theirs, given, covered = (
            [each[key] for each in scores] for key in ("ours", "kriging", "given", "coverage")
        )
        figures = (
            "{:.2f} / {:.2f}".format(*np.sqrt(np.mean([ours, theirs], 1))),
            spelled(interval(lead, ours, theirs), 2),
        )
        errors.append((name, *figures, f"{lead(np.array(given), np.array(theirs)):.2f}", f"{np.mean(covered):.2f}"))
    for name, fixes in under(rows, "place").items():
        miss, radius, strongest = (np.array([each[key] for each in fixes]) for key in ("miss", "radius", "strongest"))
        figures = f"{miss.mean():.0f} / {np.median(miss):.0f}", f"{strongest.mean():.0f}", f"{radius.mean():.0f}"
        places.append((name, *figures, f"{(miss <= radius).sum()} of {len(miss)}"))
    return [
        table(
            ("Logs", "RMS error, ours / kriging (dB)", "Lead (dB)", "Lead with nothing hidden (dB)", "Inside 90 %"),
            errors,
        ),
        table(("Logs", "Miss, mean / median (m)", "Strongest reading's (m)", "Radius (m)", "In radius"), places),
    ]


def street_maps(rows: Rows, figure: Figure) -> list[str]:
    lines = []
    for protocol in groups(rows):
        (measure, readings), systems = protocol.split(), under(rows, protocol)
        if measure == "nmse":
            name, figures = "noisy readings: NMSE (dB)", [f"{10 * np.log10(e).mean():.1f}" for e in systems.values()]
        else:
            name, figures = "exact readings: RMSE", [f"{np.sqrt(np.mean(e)):.4f}" for e in systems.values()]
        lines.append((f"{readings} {name}", *figures))
    return [table(("Protocol", *(name.capitalize() for name in systems)), lines)]


def scaling(rows: Rows, figure: Figure) -> list[str]:
    lines = []
    for label, row in rows.items():
        readings, side = map(int, label.split("/"))
        figures = f"{row['seconds']:.1f}", f"{row['peak_bytes'] / 1e9:.2f}", f"{row['rmse_db']:.2f}"
        lines.append((f"{readings:,}", f"{side:,} × {side:,}", *figures))
    return [table(("Readings", "Cells", "Seconds, warm", "Peak GB", "RMS error (dB)"), lines)]


def beyond(rows: Rows, figure: Figure) -> list[str]:
    reliability, parts = under(rows, "reliability"), ("all", "near", "far", "unsensed")
    axes = figure.subplots()
    axes.plot((0, 1), (0, 1), color="0.6", linewidth=1)
    for label, row in reliability.items():
        axes.plot(
            list(map(float, row["all"])), row["all"].values(), marker=".", label=f"{label.replace('/', ', ')} readings"
        )
    axes.set(xlabel="Stated probability of the interval", ylabel="Share of errors inside it", aspect="equal")
    axes.legend(fontsize="small")
    header = "Errors inside the 90 % interval", "Everywhere", "Nearest fifth", "Farthest fifth", "A band never sensed"
    tables = [
        table(
            header,
            [
                (f"{label.replace('/', ', ')} readings", *(f"{row[p]['0.9']:.2f}" for p in parts))
                for label, row in reliability.items()
            ],
        )
    ]
    if known := under(rows, "knowledge"):
        lines = [(*label.split("/"), spelled(interval(decibels, errors))) for label, errors in known.items()]
        tables.append(table(("Scenes", "The default is told", "NMSE (dB), 100 readings × 6 bands"), lines))
    if battery := under(rows, "battery"):
        lines = []
        for kind in groups(battery):
            curve, target = (
                {float(s): decibels(e) for s, e in under(battery, kind).items()},
                decibels(rows[f"lawnmower/{kind}"]),
            )
            errors = np.minimum.accumulate(list(curve.values()))
            needed = f"{np.interp(-target, -errors, list(curve)):.0%}" if errors[-1] <= target else "more than all"
            lines.append(
                (
                    kind,
                    *(f"{e:.1f}" for e in curve.values()),
                    f"{target:.1f}",
                    "at most " * bool(errors[0] <= target) + needed,
                )
            )
        tables.append(
            table(
                ("NMSE (dB) by battery", *(f"{s:.0%}" for s in curve), "Lawnmower and kriging", "Battery to match it"),
                lines,
            )
        )
    return tables


def throughput(rows: Rows, figure: Figure) -> list[str]:
    lines = [
        (size, f"{row['steps_per_second']:,.0f}", f"{row['working_bytes'] / int(size) / 1e6:.2f}")
        for size, row in under(rows, "batch").items()
    ]
    tables = [table(("Environments", "Steps a second", "MB for each"), lines)]
    if designs := rows.get("designs"):
        speeds = (f"{speed:,.0f}" for speed in designs.values())
        tables.append(table(("ODU-TD, taking turns", *designs), [("Steps a second", *speeds)]))
    if presets := under(rows, "gpu preset"):
        lines = [
            (name, f"{r['environments']:,}", r["backend"], f"{(r['working_bytes'] + r['argument_bytes']) / 1e9:.1f}")
            for name, r in presets.items()
        ]
        tables.append(table(("The GPU preset's training step", "Environments", "Compiled for", "GB"), lines))
    return tables


def speed(rows: Rows, figure: Figure) -> list[str]:
    lines = []
    for name, row in under(rows, "ratio").items():
        first, second = row["first"]["seconds"], row["second"]["seconds"] / row["per"]
        lines.append((name, f"{1e3 * first:,.1f} / {1e3 * second:,.1f}", f"{first / second:.1f}×"))
    tables = [table(("Warm, side by side", "ms", "Ratio"), lines)]
    if hot := under(rows, "step") | under(rows, "limit"):
        counted = ("Network", "Matrix", "3 × 3")  # XLA counts no operations in loops or LAPACK calls
        lines = [
            (n, f"{1e3 * r['seconds']:.2f}", f"{r['flops'] / r['seconds'] / 1e9:.0f}" if n.startswith(counted) else "")
            for n, r in hot.items()
        ]
        tables.append(table(("Step of the default map, then the machine's own rate", "ms", "GFLOP/s"), lines))
    return tables


def commands(rows: Rows, figure: Figure) -> list[str]:
    columns = {"first": "First, with an empty cache", "second": "The next", "further": "Again"}
    columns |= {"unvalidated": "With `--no-validate`", "pykrige": "The PyKrige script"}
    lines = [
        (name, *(f"{row[key]:.1f} ({row[key] / row['imports']:.1f})" if key in row else "" for key in columns))
        for name, row in rows.items()
    ]
    return [table(("Seconds (imports)", *columns.values()), lines)]


def logs(rows: Rows, figure: Figure) -> list[str]:
    lines = []
    for kind in ("table", "sweeps"):
        sizes = rows.get(kind, {})
        for size, row in sizes.items():
            extra, error = (row[each] / row["read_csv_seconds"] for each in ("extra_seconds", "extra_error"))
            name = f"Table, {int(size):,} rows" if kind == "table" else f"Sweep log, {row['megabytes']:.0f} MB"
            lines.append(
                (
                    name,
                    row,
                    f"{row['read_csv_seconds']:.2f}",
                    f"{extra:.1f} ± {error:.1f}" if size == list(sizes)[-1] else "",
                )
            )
    lines += [("`specarto survey`", rows["survey"], "", "")] if "survey" in rows else []
    header = "Whole process", "Seconds", "Peak GB", "`read_csv` (s)", "Time over the small map's, in `read_csv`s"
    return [
        table(
            header,
            [(n, f"{r['seconds']:.1f}", f"{r['peak_bytes'] / 1e9:.2f}", *rest) for n, r, *rest in lines],
        )
    ]


def live(rows: Rows, figure: Figure) -> list[str]:
    header = ["Battery", "Flown (m)", "Readings", "A move (s)", "A decision (ms): mean", "longest"]
    header += ["A refit (ms): mean", "longest", "A new round (ms)"]
    times = "mean_seconds", "longest_seconds", "refit_seconds", "longest_refit_seconds", "round_seconds"
    lines = [
        [
            label,
            *(f"{row[name]:,.0f}" for name in ("metres", "readings")),
            f"{row['move_seconds']:.1f}",
            *(f"{1e3 * row[name]:.0f}" for name in times),
            f"{row['peak_bytes'] / 1e9:.2f}",
        ]
        for label, row in rows.items()
    ]
    return [table([*header, "Peak GB"], lines)]
