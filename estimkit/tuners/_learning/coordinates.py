"""Coordinates in which every point is a covariance, for searches that know no constraints."""

import numpy as np

from estimkit._data.types import Array
from estimkit.tuners._learning.unknowns import Unknowns


class FreeCoordinates:
    """Logarithms for variances, and L D Lᵀ for a block whose entries are all free and untied.

    Entries after the unknowns' own pass through unchanged.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.logs = np.flatnonzero(unknowns.is_variance)
        self.blocks = [
            unknowns.places[name].start + labels
            for name, structure in unknowns.structures.items()
            for labels in structure.blocks
        ]

    def point(self, vector: Array) -> Array:
        point = vector.copy()
        for labels in self.blocks:
            rest = vector[labels]
            floors = 1e-14 * rest.diagonal() + 1e-300
            for j, floor in enumerate(floors):
                pivot = max(rest[j, j], floor)
                column = rest[j:, j] / pivot * (pivot > floor)
                rest[j:, j:] -= pivot * np.outer(column, column)
                point[labels[j:, j]] = column
                point[labels[j, j]] = pivot
        point[self.logs] = np.log(np.maximum(point[self.logs], 1e-300))
        return point

    def vector(self, point: Array) -> Array:
        vector = point.copy()
        vector[self.logs] = np.exp(point[self.logs])
        for labels in self.blocks:
            L = np.tril(point[labels], -1) + np.eye(len(labels))
            vector[labels] = (L * vector[labels.diagonal()]) @ L.T
        return vector
