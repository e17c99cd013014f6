"""The paper's tables, figures and claims, from the results of its experiments."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from summaries import Rows, decibels, groups, interval, reduction, spelled, table, under, verdict

_PAPERS_SIX = ("odu-td", "offline-td", "online-td", "spc-qv", "lrtc-smooth", "bnn-sf")
_PAPERS_TIMES = {
    "odu-td": "1.43 / 1.19 / 0.73",
    "online-td": "1.45 / 1.07 / 183.16",
    "offline-td": "15.13 / 2.34 / 403.51",
}
_PAPERS_REDUCTIONS = {"odu-td + random": 55.0, "spc-qv + ppo": 58.2, "lrtc-smooth + ppo": 79.5}
_FLAT_DB = 1.0  # what "varies little" is taken to mean


def accuracy(rows: Rows, figure: Figure) -> list[str]:
    kinds, claims, lines = groups(rows), [], {}
    counts = list(under(under(rows, kinds[0]), "odu-td"))
    figure.set_size_inches(3.6 * len(counts), 3.5 * len(kinds) + 0.5)
    for kind, panels in zip(kinds, figure.subplots(len(kinds), len(counts), squeeze=False, sharey="row")):
        methods = {name: under(under(rows, kind), name) for name in groups(under(rows, kind))}
        curves = {
            name: np.array([decibels(list(found[m].values())) for m in counts]) for name, found in methods.items()
        }
        widths = list(map(int, methods["odu-td"][counts[0]]))
        for index, (axes, count) in enumerate(zip(panels, counts)):
            for name, curve in curves.items():
                axes.plot(widths, curve[index], marker=".", label=name, linestyle="-" if name in _PAPERS_SIX else "--")
            axes.set(title=f"{kind}, M = {count}", xlabel="Bands sensed, q", ylabel=None if index else "NMSE (dB)")
        lead = np.min([curves[name] for name in _PAPERS_SIX[1:]], 0) - curves["odu-td"]
        spread = np.ptp(curves["odu-td"][1:], axis=1).max()
        claims.append(
            (
                "ODU-TD is lowest of the six in every setting",
                kind,
                f"{(lead > 0).sum()} of {lead.size}; lead {lead.min():.2f} to {lead.max():.2f} dB",
                verdict((lead > 0).all()),
            )
        )
        claims.append(
            (
                f"From M = 150, it varies little with q (≤ {_FLAT_DB:g} dB)",
                kind,
                f"up to {spread:.2f} dB",
                verdict(spread <= _FLAT_DB),
            )
        )
        for count, width in ((counts[0], widths[len(widths) // 4]), (counts[-1], widths[-1])):
            lines[f"{kind}, M = {count}, q = {width}"] = [
                spelled(interval(decibels, found[count][str(width)])) for found in methods.values()
            ]
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=8)
    return [
        table(("Claim", "Scenes", "Ours", "Verdict"), claims),
        table(("NMSE (dB)", *lines), zip(methods, *lines.values())),
    ]


def active(rows: Rows, figure: Figure) -> list[str]:
    kinds, claims, columns = groups(rows), [], {}
    figure.set_size_inches(6 * len(kinds), 5)
    for kind, axes in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0]):
        final = {}
        for system, row in under(rows, kind).items():
            curves = np.array(row["nmse"])
            axes.plot(row["every"] * np.arange(1, curves.shape[1] + 1), decibels(curves.T), label=system)
            final[system] = curves[:, -1]
        axes.set(title=kind, xlabel="Flight step", ylabel="NMSE (dB)", ylim=(None, 3))
        columns[kind] = [f"{spelled(interval(decibels, errors))}, {len(errors)} scenes" for errors in final.values()]
        for rival, claimed in (_PAPERS_REDUCTIONS | {"odu-td + greedy": 0.0}).items():
            if rival in final:
                ours = interval(reduction, final["odu-td + ppo"], final[rival])
                claims.append(
                    (
                        rival,
                        kind,
                        f"{claimed:.1f}" if claimed else "not in the paper",
                        spelled(ours),
                        verdict(ours[0] >= claimed),
                    )
                )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    header = "odu-td + ppo ends below", "Scenes", "Paper (%)", "Ours (%)", "Verdict"
    return [table(header, claims), table(("Final NMSE (dB)", *columns), zip(final, *columns.values()))]


def timing(rows: Rows, figure: Figure) -> list[str]:
    steps, sequence, sides = (under(rows, prefix) for prefix in ("steps", "sequence", "side"))
    lines = [
        (
            name,
            " / ".join(f"{1e3 * step['seconds']:.2f}" for step in steps.get(name, {}).values()),
            _PAPERS_TIMES.get(name, ""),
            f"{row['seconds']:.2f}",
            f"{row['seconds'] / sequence['odu-td']['seconds']:.1f}×",
            f"{row['first_call']:.1f}",
        )
        for name, row in sequence.items()
    ]
    total = f"{sequence['odu-td']['readings']} updates (s)"
    speedup = sequence["online-td"]["seconds"] / sequence["odu-td"]["seconds"]
    claims = [("ODU-TD is 27× faster than online TD", f"{speedup:.1f}×", verdict(speedup >= 27))]
    axes = figure.subplots()
    for name in next(iter(sides.values()), {}):
        times = [row[name]["seconds"] for row in sides.values()]
        axes.loglog(list(map(int, sides)), times, marker="o", label=name)
        power, claimed = np.log2(times[-1] / times[1]) / 2, 2 if name == "odu-td" else 3
        claims.append(
            (
                f"The S step of {name} grows as side^{claimed}",
                f"side^{power:.1f}, from 100 to 400",
                verdict(abs(power - claimed) <= 0.5),
            )
        )
        axes.legend()
    axes.set(xlabel="Grid side (cells)", ylabel="One S step over the whole grid (s)")
    episode, svds = (rows["survey"][name]["seconds"] for name in ("episode", "100 SVDs"))
    return [
        table(("Method", "Θ / Φ / S per call (ms)", "In the paper", total, "Against ODU-TD", "First call (s)"), lines),
        table(("Claim", "Ours", "Verdict"), claims),
        f"An episode with three members takes {episode:.2f} s, or {100 * episode / svds:.0f} SVDs of 100 × 100.",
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
        best = min(trials, key=trials.__getitem__)
        lines.append((name, len(trials), next(iter(trials.values())), trials[best], best))
    return [table(("Method", "Trials", "At the start (dB)", "Best (dB)", "Best settings"), lines)]
