"""What part of the area a flight cannot get to, and why."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from scipy.ndimage import distance_transform_edt

from specarto_jax.missions.airspace import within
from specarto_jax.missions.ways import Cells, Ways

_WORTH_SAYING = 0.02  # of the area
_NEAR_STEPS = 1.5  # from a cell that is flown, within which another counts as reached


class Reach(NamedTuple):
    wanted: Cells  # in the area, and in no zone or tall building
    cut_off: Cells
    too_far: Cells

    @classmethod
    def of(cls, ways: Ways, step: int, range_m: float) -> Reach:
        """A cell counts as reached if the flight can come about as near to it as the margin lets it."""
        airspace, grid, lattice = ways.airspace, ways.grid, ways.on_lattice(ways.gate, step)
        inner, wanted = within(airspace.free, grid), within(airspace.terrain.area, grid)
        wanted &= ~within(airspace.obstacles, grid)
        nearest = tuple(distance_transform_edt(~inner, return_distances=False, return_indices=True))

        def missed(flown: Cells) -> Cells:
            far = (distance_transform_edt(~flown) > _NEAR_STEPS * step + 1) | ~flown.any()
            # What lies in a margin goes with the nearest airspace.
            return wanted & far[nearest]

        cut_off = missed(lattice)
        return cls(wanted, cut_off, missed(lattice & (ways.metres_from_home() <= range_m / 2)) & ~cut_off)

    @property
    def missed(self) -> Cells:
        return self.cut_off | self.too_far

    def share(self, cells: Cells) -> float:
        return int(cells.sum()) / max(int(self.wanted.sum()), 1)

    def warnings(self) -> Iterator[str]:
        if (share := self.share(self.cut_off)) >= _WORTH_SAYING:
            yield (
                f"{share:.0%} of the area cannot be reached: no way to it is wide enough for the --margin. "
                "Join its parts, or fly it from another home."
            )
        if (share := self.share(self.too_far)) >= _WORTH_SAYING:
            yield f"{share:.0%} of the area cannot be reached: it is too far to go there and come home."
