"""What no rigid motion changes between two patches: their angle and their distance."""

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.pose.core.solver.constraints import Constraints

_SIGMAS = 5.0


class Invariants:
    """Compares every two pairings of a pool. It errs towards agreement."""

    def __init__(self, constraints: Constraints, pool: IntArray) -> None:
        noise = constraints.noise
        pairings, relations = noise.pairings, noise.relations
        measured = noise.degrees[:, pool]
        self.variances = noise.variances[:, pool]
        self.points = np.stack([constraints.model_points.T[pool], constraints.scene_points.T[pool]])
        self.directions = np.stack([pairings.model.directions, pairings.scene.directions])[:, pool]
        """Both (2, m, 3): the model's, then the scene's."""
        directed, placed = measured[1] == 2, measured[0] > 0
        self.signed = directed & (relations.aligned[pool] > 0)
        self.axes = directed & ~self.signed
        self.planes = self.signed & placed
        self.spots = measured[0] == 3
        self.steps = 2 if (directed | self.spots).all() else 8
        """Gauss-Newton steps for a proposal: a point in a plane gives no closed form."""

        cosines = self.directions @ self.directions.swapaxes(1, 2)
        cosines = np.where(np.outer(self.signed, self.signed), cosines, np.abs(cosines))
        angles = np.arccos(np.clip(cosines, -1.0, 1.0))
        tilt_variances = self.variances[1] * directed
        self.tilts = tilt_variances[:, None] + tilt_variances
        disagree = np.outer(directed, directed) & (
            (angles[0] - angles[1]) ** 2 > _SIGMAS**2 * self.tilts
        )
        sines = np.sin(angles[0])
        parallel = np.outer(directed, directed) & (sines**2 < _SIGMAS**2 * self.tilts)

        # From patch i to patch j, as far as both fix it.
        offsets = self.points[:, None, :, :] - self.points[:, :, None, :]
        heights = np.einsum("sijc,sic->sij", offsets, self.directions)
        lengths = np.sqrt(np.einsum("sijc,sijc->sij", offsets, offsets))
        from_plane = self.planes[:, None] & (self.spots | (parallel & self.planes))
        from_axis = (self.axes & placed)[:, None] & (self.spots | (parallel & self.axes & placed))
        between_spots = np.outer(self.spots, self.spots)
        self.bridges = offsets - (from_axis * heights)[..., None] * self.directions[:, :, None, :]
        distances = np.sqrt(np.einsum("sijc,sijc->sij", self.bridges, self.bridges))
        distances = np.where(from_plane, heights, distances)
        slants = (self.tilts + parallel * sines**2) * ~between_spots
        variances = self.variances[0, :, None] + self.variances[0]
        variances = variances + slants * lengths.max(axis=0) ** 2
        disagree |= (from_plane | from_axis | between_spots) & (
            (distances[0] - distances[1]) ** 2 > _SIGMAS**2 * variances
        )
        self.bridge_weights = (from_axis | between_spots) / variances
        self.agree = ~(disagree | disagree.T)
        """(m, m): whether the two can both be right."""

    def correlations(self, triples: IntArray) -> tuple[Array, Array]:
        """Return sums of weight · scene vector · model vectorᵀ, whose SVD gives a rotation.

        They are (k, 3, 3) for the vectors with a sign, and (k, 3, 3, 3) for each member's axis.
        """
        model, scene = self.directions
        outer = scene[:, :, None] * model[:, None, :] / self.variances[1, :, None, None]
        signed = (outer * self.signed[:, None, None])[triples].sum(axis=1)
        if self.bridge_weights.any():
            start, end = triples[:, (0, 0, 1, 1, 2, 2)], triples[:, (1, 2, 0, 2, 0, 1)]
            model, scene = self.bridges[:, start, end]
            signed += (scene * self.bridge_weights[start, end, None]).swapaxes(1, 2) @ model
        return signed, (outer * self.axes[:, None, None])[triples]
