"""Densities of a log ratio, each tabulated at its own points and log-linear between them."""

from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column


class Grid(NamedTuple):
    points: Column  # [density, point], rising
    log_density: Column

    @classmethod
    def of_unsorted(cls, points: Column, log_density: Column) -> "Grid":
        order = np.argsort(points, axis=1, kind="stable")
        return cls(*(np.take_along_axis(values, order, axis=1) for values in (points, log_density)))

    def log_integral(self) -> Column:
        return np.asarray(self.log_density.max(axis=1) + np.log(self._masses().sum(axis=1)))

    def quantiles(self, levels: Column) -> Column:
        """The points [density, level] below which each density has these shares of its mass."""
        masses = self._masses()
        above = np.cumsum(masses, axis=1)
        wanted = levels * above[:, -1:]
        segment = (above[:, None, :-1] < wanted[..., None]).sum(axis=2)

        def of_segment(values: Column) -> Column:
            return np.take_along_axis(values, segment, axis=1)

        share = np.clip(1 - (of_segment(above) - wanted) / of_segment(masses), 0, 1)
        rise = of_segment(np.diff(self.log_density)).clip(-30, 30)
        rise[np.abs(rise) < 1e-9] = 1e-9
        along = np.log1p(share * np.expm1(rise)) / rise
        return np.asarray(of_segment(self.points) + along * of_segment(np.diff(self.points)))

    def _masses(self) -> Column:
        """The mass between each two neighbouring points, with the density scaled to a maximum of 1."""
        level = self.log_density - self.log_density.max(axis=1, keepdims=True)
        fall = np.maximum(np.abs(np.diff(level)), 1e-9)
        top = np.exp(np.maximum(level[:, 1:], level[:, :-1]))
        return np.asarray(np.diff(self.points) * top * -np.expm1(-fall) / fall)
