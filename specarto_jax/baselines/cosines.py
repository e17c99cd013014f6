"""The cosine basis, in which a penalty on first differences is diagonal."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float


def cosine_basis(length: int) -> tuple[Float[np.ndarray, "length length"], Float[np.ndarray, " length"]]:
    """Orthonormal eigenvectors of ``DᵀD``, as columns, and their eigenvalues."""
    angle = np.pi * np.arange(length) / length
    basis = np.cos((np.arange(length)[:, None] + 0.5) * angle)
    return (basis / np.linalg.norm(basis, axis=0)).astype(np.float32), (2 - 2 * np.cos(angle)).astype(np.float32)
