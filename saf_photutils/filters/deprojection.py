"""Deprojection: the SEDs ("colours") to which a multiband kernel must not respond."""

from dataclasses import dataclass, replace

import numpy as np

from saf_photutils._arrays import Array, resized
from saf_photutils.filters.templates import SourceShape, render

# The ridge on Fᴴ P⁻¹ F, as a fraction of its maximum over wavevectors. Where the beams suppress a
# contaminant below this, its colours are only the templates' rounding error, and are not nulled.
_LEAST_INFORMATION = 1e-10

# Deprojected SEDs are also treated as noise, of this many times the variance of their estimated
# amplitude. With less, they leak through a truncated kernel and shift a source; with more, a
# fit's binned pixels cannot separate the SEDs.
_CONTAMINANTS_POWER = 100.0


@dataclass(frozen=True, eq=False)
class Contaminants:
    """The sources whose SEDs are deprojected, in the engine's units."""

    #: Each contaminant's SED over the sought source's SED, as (colour, band).
    ratios: Array
    #: A point of each colour, as (colour, band, ...) stamps.
    points: Array
    #: Whether a point source is narrower than the sought source, which is a profile under a beam.
    are_narrower: bool

    @classmethod
    def seen_through(cls, shape: SourceShape, colours: Array, weights: Array) -> "Contaminants":
        """Return the contaminants with the (colour, band) SEDs ``colours``, under a shape's beams.

        ``weights`` is the sought source's SED. Both are in the engine's units.
        """
        colours = colours / np.abs(colours).max(axis=1, keepdims=True)
        beams = []
        for beam in shape.beams:
            beams.append(np.ones((1,) * shape.ndim))
            if beam is not None:
                point = replace(shape, source=None, beams=(beam,), blur=0.0, warp=None)
                template = render(point, point.n_phases)
                beams[-1] = template.centred[0] * template.height
        radius = max(len(beam) for beam in beams) // 2
        stamps = np.array([resized(beam, radius, shape.ndim) for beam in beams], float)
        points = np.einsum("cb,b...->cb...", colours, stamps)
        return cls(colours / weights.ravel(), points, bool(shape.source) and any(shape.beams))

    def like(self, template: Array, *, are_points: bool) -> Array:
        """Return the stamps that a kernel for ``template`` must null, as (stamp, band, ...).

        They are each colour with the template's shape, and also as a point if that differs. If
        ``are_points``, they are only the points.
        """
        points = resized(self.points, template.shape[-1] // 2, template.ndim - 1)
        if are_points:
            return points
        shaped = np.einsum("cb,b...->cb...", self.ratios, template)
        return np.concatenate([shaped, points]) if self.are_narrower else shaped


def along_colours(inverse: Array, points: Array, factors: Array) -> Array:
    """Return X (Fᴴ P⁻¹ F)⁻¹ Xᴴ at each wavevector, as (band, band, ...).

    P⁻¹ is ``inverse``, and the columns of F and X are the (colour, band, ...) transforms ``points``
    and ``factors``. With X = P⁻¹ F, it is the part of P⁻¹ that responds to those colours.
    """
    gram = np.einsum("ca...,ab...,db...->...cd", points.conj(), inverse, points, optimize=True)
    greatest = np.einsum("...cc->c...", gram).real.reshape(len(points), -1).max(axis=1)
    solved = np.linalg.solve(
        gram + np.diag(_LEAST_INFORMATION * greatest), np.moveaxis(factors.conj(), (0, 1), (-2, -1))
    )
    return np.asarray(np.einsum("ca...,...cb->ab...", factors, solved))


def as_noise(inverse: Array, points: Array) -> Array:
    """Return the cross spectra that model the contaminants as noise, ∝ F (Fᴴ P⁻¹ F)⁻¹ Fᴴ."""
    return np.asarray(_CONTAMINANTS_POWER * along_colours(inverse, points, points).real)
