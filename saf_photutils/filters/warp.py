"""How a shape that is the same all over the sky changes over a wide image's pixels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate

from saf_photutils._arrays import Array


@dataclass(frozen=True, eq=False)
class Warp:
    """Matrices W on a grid of nodes: near one, a source is its typical self at W · offset.

    They are interpolated bilinearly between the nodes, and are constant beyond them.
    """

    ys: Array
    xs: Array
    #: W as (y, x, 2, 2), in array-axis order.
    matrices: Array
    #: Which nodes are on the sky. The others hold the nearest one's matrix.
    is_on_sky: Array

    def at(self, positions: Array) -> Array:
        """Return W at (n, 2) positions."""
        inside = np.nan_to_num(positions).clip([self.ys[0], self.xs[0]], [self.ys[-1], self.xs[-1]])
        return np.asarray(interpolate.interpn((self.ys, self.xs), self.matrices, inside))

    def within(self, region: tuple[slice, ...]) -> "Warp":
        """Return the nodes that serve a region of the image."""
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
        """Return the warp of a shape to which one matrix has been applied already."""
        return replace(self, matrices=np.linalg.inv(typical) @ self.matrices)


def within_stretch(matrices: Array, greatest: float) -> Array:
    """Return matrices that stretch and squeeze by at most a factor."""
    left, stretches, right = np.linalg.svd(matrices)
    return np.asarray(left * np.clip(stretches, 1 / greatest, greatest)[..., np.newaxis, :] @ right)
