"""Draw the docs' tables and figures from benchmarks/results/.

With --check, fail if a table is out of date.
"""

from __future__ import annotations

import json
import re
import sys
from pathlib import Path

import paper_tables
import product_tables
from matplotlib.figure import Figure

from specarto_jax.storage.files import replacing

_HERE = Path(__file__).parent
_BLOCK = re.compile(r"(<!-- results: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def present(results: Path, picture: Path | None) -> str:
    """An experiment's tables as Markdown. Its figure, if it has one, goes to ``picture``."""
    content, figure = json.loads(results.read_text()), Figure(figsize=(6, 4.5), dpi=85, layout="constrained")
    show = getattr(paper_tables, content["experiment"], None) or getattr(product_tables, content["experiment"])
    tables = show(content["rows"], figure)
    if picture and figure.axes:
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        with replacing(picture) as scratch:
            figure.savefig(scratch)
    return "\n\n".join(tables)


def main(check: bool) -> int:
    def filled(block: re.Match[str]) -> str:
        picture = None if check else _HERE.parent / "docs" / "figures" / f"{block[2]}.png"
        return f"{block[1]}\n{present(_HERE / 'results' / f'{block[2]}.json', picture)}\n\n{block[3]}"

    stale = []
    for page in sorted((_HERE.parent / "docs").glob("*.md")):
        if (new := _BLOCK.sub(filled, old := page.read_text("utf-8"))) != old:
            stale.append(page.name)
            if not check:
                page.write_text(new, "utf-8")
    if stale:
        print(f"{'Out of date' if check else 'Rewrote'}: {', '.join(stale)}")
    return int(check and bool(stale))


if __name__ == "__main__":
    sys.exit(main("--check" in sys.argv))
