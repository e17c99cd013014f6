"""Which design a training is of, given its options and the run that it may resume."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple


class Design(NamedTuple):
    name: str
    early_settings: dict[str, Any] | None  # of a run to resume that is from before the designs had names

    @classmethod
    def chosen(cls, designs: tuple[str, ...], design: str | None, paper: bool, out: Path, early: str) -> Design:
        """The one asked for, or else the first. An early run is of the ``early`` design, and need not ask for it."""
        from specarto_jax.training.driver import begun_with

        if design not in (None, *designs):
            raise ValueError(f"There is no design {design!r}. Choose one of {', '.join(designs)}.")
        if paper and design not in (None, "paper"):
            raise ValueError(f"--paper is a design of its own, so it cannot be {design} too.")
        earlier = begun_with(out)
        is_early = earlier is not None and "design" not in earlier
        name = "paper" if paper else design or (early if is_early else designs[0])
        if earlier is not None and name != (begun := earlier.get("design", early)):
            raise ValueError(f"{out} holds a run of the {begun} design, not {name}. Use its settings or another --out.")
        return cls(name, earlier if is_early else None)

    @property
    def notes(self) -> dict[str, str]:
        """For the checkpoint. An early run's stays unnamed, so that its command resumes it any number of times."""
        return {"design": self.name} if self.early_settings is None else {}
