"""What the designs of ODU-TD share: files of weights, each of which names the design that it is of."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

from specarto_jax.storage import archives
from specarto_jax.storage.files import ASSETS
from specarto_jax.td.methods import Decomposition

# Adam moves every weight at one pace, and a stage's few settings must travel much further than its network's weights.
SETTING_PACE = 5.0
# Version 1 names no design, since all were windowed. Version 2, which no release wrote, has other whole-grid networks.
_KIND, _VERSION = "odu-td weights", 3
_DESIGNS: dict[str, type[Unfolded]] = {}


class Unfolded(Decomposition):
    """A tensor decomposition whose alternations are trained stages."""

    design: ClassVar[str]
    shipped: ClassVar[str]  # the file of its weights among the assets
    architecture: ClassVar[tuple[str, ...]]  # the fields that weights are of no use without

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _DESIGNS.setdefault(cls.design, cls)

    def save(self, path: Path, **notes: Any) -> None:
        """Write the weights, with the design and the architecture that they are of.

        Args:
            path: of an ``.npz`` file.
            **notes: kept in the file's header.
        """
        settings = {name: getattr(self, name) for name in self.architecture}
        archives.save(path, _KIND, self.params, version=_VERSION, design=self.design, architecture=settings, **notes)  # type: ignore[attr-defined]

    @classmethod
    def load(cls, path: Path | str | None = None) -> Any:
        """Read trained weights.

        Args:
            path: what ``save`` or training wrote. The default is those shipped for this class.

        Returns:
            The method, in the design that the file is of.
        """
        arrays, header = archives.load(Path(path or ASSETS / cls.shipped), _KIND, _VERSION)
        design = header.get("design", "windowed")
        if (design, header["version"]) == ("whole-grid", 2):
            raise ValueError(f"{path} holds whole-grid networks of format version 2, which no longer run. Train again.")
        kind = cls if design == cls.design else _DESIGNS[design]
        return kind(params=archives.nested(arrays), **header["architecture"])  # type: ignore[call-arg]
