"""How the sky projection distorts a source's shape across a wide image."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate

from saf_photutils._arrays import Array


@dataclass(frozen=True, eq=False)
class Warp:
    """Matrices W on a grid of nodes, such that the local template is typical(W · offset).

    W is interpolated bilinearly between the nodes, and is constant beyond them.
    """

    ys: Array
    xs: Array
    #: W as (y, x, 2, 2), in array-axis order.
    matrices: Array
    #: Which nodes are on the sky. Each of the others holds the matrix of the nearest that is.
    is_on_sky: Array

    def at(self, positions: Array) -> Array:
        """Return W at (n, 2) positions."""
        inside = np.nan_to_num(positions).clip([self.ys[0], self.xs[0]], [self.ys[-1], self.xs[-1]])
        return np.asarray(interpolate.interpn((self.ys, self.xs), self.matrices, inside))

    def within(self, region: tuple[slice, ...]) -> "Warp":
        """Return the part of the grid that is needed to interpolate over a region of the image."""
        rows, columns = (
            slice(
                max(np.searchsorted(nodes, side.start, "right") - 1, 0),
                np.searchsorted(nodes, side.stop - 1) + 1,
            )
            for nodes, side in zip((self.ys, self.xs), region, strict=True)
        )
        at = rows, columns
        return Warp(self.ys[rows], self.xs[columns], self.matrices[at], self.is_on_sky[at])

    def relative_to(self, typical: Array) -> "Warp":
        """Return the warp typical⁻¹ W, for a shape to which ``typical`` is already applied."""
        return replace(self, matrices=np.linalg.inv(typical) @ self.matrices)


def within_stretch(matrices: Array, greatest: float) -> Array:
    """Return the matrices with their singular values clipped to [1 / greatest, greatest]."""
    left, stretches, right = np.linalg.svd(matrices)
    return np.asarray(left * np.clip(stretches, 1 / greatest, greatest)[..., np.newaxis, :] @ right)
