"""The paper's tables, figures and claims, from the results of its experiments."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from summaries import Rows, decibels, groups, interval, lead, reduction, spelled, table, under, verdict

_BASELINES = ("spc-qv", "lrtc-smooth", "bnn-sf")
_PAPERS_TIMES = {
    "odu-td (paper)": "1.43 / 1.19 / 0.73",
    "online-td": "1.45 / 1.07 / 183.16",
    "offline-td": "15.13 / 2.34 / 403.51",
}
_OURS, _AS_WRITTEN = "odu-td + ppo", "odu-td (paper) + ppo (paper)"
# A system, its rival, and by how many per cent the paper says that it ends lower.
_PAPERS_REDUCTIONS = [
    (_AS_WRITTEN, "odu-td (paper) + random (paper)", 55.0),
    (_AS_WRITTEN, "spc-qv + ppo (paper)", 58.2),
    (_AS_WRITTEN, "lrtc-smooth + ppo (paper)", 79.5),
    (_OURS, "odu-td + random", 55.0),
    (_OURS, "spc-qv + ppo", 58.2),
    (_OURS, "lrtc-smooth + ppo", 79.5),
]
_OUR_LEADS = (("greedy", 1.0), ("lawnmower", 0.0), ("route", 0.0))  # decibels by which the policy should end lower
# From the paper as written to what ships, one change at a time.
_DEPARTURES = {
    _AS_WRITTEN: "The paper as written",
    "odu-td (paper) + greedy (paper)": "Straight to its targets",
    "odu-td (paper) + greedy": "To our targets",
    "odu-td (paper) + ppo": "Our policy",
    "odu-td (windowed) + ppo": "The windowed ODU-TD",
    _OURS: "The whole-grid ODU-TD",
}
_FLAT_DB, _LEAD_DB, _POWER_SLACK = 1.0, 0.5, 0.5  # "varies little"; our aim over TD; "grows as"


def _accuracy_claims(kind: str, errors: dict[str, np.ndarray]) -> list[tuple[str, ...]]:
    """Each method's ``errors`` are by locations, bands and scene."""

    def least_lead(ours: Any, *rivals: Any) -> Any:
        return np.min([lead(ours, rival) for rival in rivals], (0, 1, 2))

    def mean_lead(ours: Any, *rivals: Any) -> Any:
        return np.min([lead(ours, rival).mean((0, 1)) for rival in rivals], 0)

    def spread(ours: Any) -> Any:
        return np.ptp(decibels(ours[1:]), axis=1).max(0)

    claims = []
    for design in (each for each in (" (paper)", "") if f"odu-td{each}" in errors):
        ours, *plain = (errors[name + design] for name in ("odu-td", "offline-td", "online-td"))
        lowest, flat = interval(least_lead, ours, *plain, *map(errors.get, _BASELINES)), interval(spread, ours)
        found = [
            ("is lowest of the six in every setting: least lead", lowest, verdict(lowest, 0)),
            (f"varies by at most {_FLAT_DB:g} dB with q, from M = 150", flat, verdict(flat, most=_FLAT_DB)),
        ]
        if not design:
            ahead = interval(mean_lead, ours, *plain)
            found.append((f"leads tuned TD by {_LEAD_DB:g} dB, over all settings", ahead, verdict(ahead, _LEAD_DB)))
        claims += [(f"odu-td{design} {claim}", kind, spelled(figures, 2), word) for claim, figures, word in found]
    return claims


def accuracy(rows: Rows, figure: Figure) -> list[str]:
    kinds, claims, lines = groups(rows), [], {}
    first = under(under(rows, kinds[0]), "odu-td")
    counts, widths = list(first), list(map(int, next(iter(first.values()))))
    figure.set_size_inches(3.6 * len(counts), 3.5 * len(kinds) + 0.8)
    for kind, panels in zip(kinds, figure.subplots(len(kinds), len(counts), squeeze=False, sharey="row")):
        errors = {
            name: np.array([list(rows[f"{kind}/{name}/{count}"].values()) for count in counts])
            for name in groups(under(rows, kind))
        }
        colours = {name: f"C{index}" for index, name in enumerate(name for name in errors if " (" not in name)}
        for index, (axes, count) in enumerate(zip(panels, counts)):
            for name, found in errors.items():
                method, _, design = name.partition(" (")
                style = {"": "-", "paper)": "--"}.get(design, ":")
                axes.plot(widths, decibels(found[index]), style, color=colours[method], marker=".", label=name)
            axes.set(title=f"{kind}, M = {count}", xlabel="Bands sensed, q", ylabel=None if index else "NMSE (dB)")
        claims += _accuracy_claims(kind, errors)
        for count, width in ((0, len(widths) // 4), (-1, -1)):
            lines[f"{kind}, M = {counts[count]}, q = {widths[width]}"] = [
                spelled(interval(decibels, found[count, width])) for found in errors.values()
            ]
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return [
        table(("Claim", "Scenes", "Ours (dB)", "Verdict"), claims),
        table(("NMSE (dB)", *lines), zip(errors, *lines.values())),
    ]


def _draw_flights(kinds: dict[str, Rows], figure: Figure) -> None:
    figure.set_size_inches(6 * len(kinds), 9)
    for (kind, systems), panels in zip(kinds.items(), figure.subplots(2, len(kinds), squeeze=False).T):
        for axes, curve in zip(panels, ("mean", "worst")):
            for index, (system, row) in enumerate(systems.items()):
                steps, style = row["every"] * np.arange(1, len(row[curve]) + 1), "--" if "paper" in system else "-"
                axes.plot(steps, 10 * np.log10(row[curve]), style, color=colormaps["tab20"](index % 20), label=system)
            axes.set(title=f"{kind}, {curve} of the flights", xlabel="Flight step", ylabel="NMSE (dB)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def active(rows: Rows, figure: Figure) -> list[str]:
    kinds, claims, columns = {kind: under(rows, kind) for kind in groups(rows)}, [], {}
    _draw_flights(kinds, figure)
    stated = [(ours, rival, reduction, least, "%") for ours, rival, least in _PAPERS_REDUCTIONS]
    stated += [(_OURS, f"odu-td + {planner}", lead, least, "dB") for planner, least in _OUR_LEADS]
    for ours, rival, statistic, least, unit in stated:
        for kind, systems in (each for each in kinds.items() if rival in each[1]):
            found = interval(statistic, systems[ours]["final"], systems[rival]["final"])
            measured = f"{spelled(found, 1 if unit == '%' else 2)} {unit}"
            claims.append((ours, rival, kind, f"{least:g} {unit}", measured, verdict(found, least)))
    for kind, systems in kinds.items():
        columns[kind] = [spelled(interval(decibels, row["final"])) for row in systems.values()]
        columns[f"{kind}: flights ever above 1"] = [
            f"{sum(error > 1 for error in row['highest'])} of {len(row['highest'])}" for row in systems.values()
        ]
    tables = [
        table(("System", "Ends below", "Scenes", "Claimed", "Ours", "Verdict"), claims),
        table(("Final NMSE (dB)", *columns), zip(systems, *columns.values())),
    ]
    if _AS_WRITTEN in systems:
        gains = [
            (name, system, *(spelled(interval(lead, of[system]["final"], of[last]["final"])) for of in kinds.values()))
            for last, (system, name) in zip(_DEPARTURES, list(_DEPARTURES.items())[1:])
        ]
        tables.append(table(("Each departure's gain on the one before (dB)", "System", *kinds), gains))
    return tables


def policy(rows: Rows, figure: Figure) -> list[str]:
    tables, runs = [], under(rows, "run")
    if runs:
        figure.set_size_inches(10, 4)
        titles = {"stand-in": "Error of the stand-in (dB)", "finished": "Final NMSE of real surveys (dB)"}
        for axes, (stage, title) in zip(figure.subplots(1, 2), titles.items()):
            for name, run in runs.items():
                axes.plot(run[stage]["episodes"], run[stage]["error_db"], label=name)
            axes.set(title=title, xlabel="Episodes")
            axes.locator_params(axis="x", nbins=5)
        axes.legend()
        kinds = list(rows["shipped"])
        policies = {"shipped": rows["shipped"]}
        policies |= {f"{name}, {stage}": row for name, run in runs.items() for stage, row in run.items()}
        scores = {name: [decibels(row[kind]) for kind in kinds] for name, row in policies.items()}
        lines = [(name, *(f"{each:.2f}" for each in (*found, np.mean(found)))) for name, found in scores.items()]
        tables.append(table(("Final NMSE on validation scenes (dB)", *kinds, "Mean"), lines))
    lines = []
    for survey, kinds in under(rows, "survey").items():
        for kind, errors in kinds.items():
            ours, *rivals = errors.values()
            leads = (spelled(interval(lead, ours, rival)) for rival in rivals)
            lines.append((survey, kind, f"{decibels(ours):.1f}", *leads))
    header = "Survey", "Scenes", "Final NMSE (dB)", *(f"Lead over {name}" for name in list(errors)[1:])
    tables.append(table(header, lines))
    if timed := rows.get("decisions"):
        times = (f"{1e3 * row['seconds'] / timed['slots']:.2f}" for row in timed["planners"].values())
        tables.append(table(("Planner", *timed["planners"]), [("A decision (ms)", *times)]))
    return tables


def _ratio(slower: Any, quicker: Any) -> Any:
    return np.median(slower / quicker, -1)


def timing(rows: Rows, figure: Figure) -> list[str]:
    steps, sequences, sides = (under(rows, prefix) for prefix in ("steps", "sequence", "side"))
    totals, lines, claims = sequences["built in"]["methods"], {}, []
    for methods in (sequence["methods"] for sequence in sequences.values()):
        for name, row in methods.items():
            each = " / ".join(f"{1e3 * step['seconds']:.2f}" for step in steps.get(name, {}).values())
            times = spelled(interval(_ratio, row["turns"], methods["odu-td"]["turns"]))
            lines.setdefault(name, (name, each, _PAPERS_TIMES.get(name, ""), f"{row['seconds']:.2f}", times))
    for quick, slow in (
        ("odu-td (paper)", "online-td"),
        ("odu-td", "online-td"),
        ("odu-td", "online-td (closed form)"),
    ):
        if quick in totals:
            found = interval(_ratio, totals[slow]["turns"], totals[quick]["turns"])
            claims.append((f"{quick} is 27× as fast as {slow}", f"{spelled(found)} ×", verdict(found, 27)))
    axes = figure.subplots()
    for name in next(iter(sides.values()), {}):
        axes.loglog(list(map(int, sides)), [row[name]["seconds"] for row in sides.values()], marker="o", label=name)
        power = interval(lambda *times: np.log2(_ratio(*times)) / 2, *(sides[n][name]["turns"] for n in ("400", "100")))
        claimed = 2 if "odu" in name else 3
        word = verdict(power, claimed - _POWER_SLACK, claimed + _POWER_SLACK)
        claims.append((f"The S step of {name} grows as side^{claimed}", f"side^{spelled(power)}", word))
        axes.legend()
    axes.set(xlabel="Grid side (cells)", ylabel="One S step over the whole grid (s)")
    axes.set_xticks(list(map(int, sides)), list(sides))
    axes.set_xticks([], minor=True)
    episode, svds = (rows["survey"][name]["seconds"] for name in ("episode", "100 SVDs"))
    total = f"{sequences['built in']['readings']} updates (s)"
    return [
        table(("Method", "Θ / Φ / S per call (ms)", "In the paper", total, "Times odu-td's"), lines.values()),
        table(("Claim", "Ours", "Verdict"), claims),
        f"An episode takes {episode:.2f} s, or {100 * episode / svds:.0f} SVDs of 100 × 100.",
    ]


def ablations(rows: Rows, figure: Figure) -> list[str]:
    tables = []
    for group in groups(rows):
        variants = under(rows, group)
        base = next(iter(variants.values()))

        def change(ours: list[float], theirs: list[float]) -> str:
            return spelled(interval(lambda a, b: decibels(a) - decibels(b), ours, theirs), 2)

        lines = [
            (name, *(f"{decibels(row[c]):.2f}" if row is base else change(row[c], base[c]) for c in base))
            for name, row in variants.items()
        ]
        tables.append(table((f"{group.capitalize()}: NMSE of the first row, then change (dB)", *base), lines))
    return tables


def tuning(rows: Rows, figure: Figure) -> list[str]:
    lines = []
    for name in groups(rows):
        trials = under(rows, name)
        shipped = trials.pop("as shipped", "")
        best = min(trials, key=trials.__getitem__)
        lines.append((name, len(trials), next(iter(trials.values())), trials[best], shipped, best))
    return [table(("Method", "Trials", "At the start (dB)", "Best (dB)", "As shipped (dB)", "Best settings"), lines)]
