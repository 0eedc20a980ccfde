"""What a method of discovery is given, and what it must do. 18O has one method, and the tags another."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table
from o18jax.extraction.discovery.points import Points

Prior = TypeVar("Prior")  # what a first search learns of the labelling
Part = TypeVar("Part")  # the clusters of one field


class Field(NamedTuple):
    """The points of one stream, of one spectrum or of all spots, and how they were acquired."""

    points: Points
    charges: range
    polarity: int
    streams: Sequence[Run] = ()  # the points' own stream and then the run's others; none without an LC
    width: float = 0.0  # of an elution peak at half height, in spectra; 0 if the points were not traced
    has_chemical_noise: bool = False

    def seconds(self, time: Column) -> Column:
        """The retention times of these times in spectra, or zeros without an LC."""
        if not self.streams:
            return np.zeros(len(time))
        return np.asarray(np.interp(time, np.arange(len(self.streams[0])), self.streams[0].time))

    def covers(self, mz: Column) -> Column:
        """Whether the scans measure these m/z."""
        return self.streams[0].covers(mz) if self.streams else np.ones(mz.shape, bool)

    def merge_distance(self, mz: Column) -> Column:
        """The m/z distance within which two peaks become one centroid, or 0 if that is unknown."""
        return self.streams[0].merge_distance(mz) if self.streams else np.zeros(mz.shape)

    def is_whole_elsewhere(self, mz: Column, rt: Column) -> Column:
        """Whether some of a cluster's m/z [cluster, peak] are out of sight, and another stream scans all."""
        elsewhere = np.zeros(len(mz), bool)
        for other in self.streams[1:]:
            if (other.polarity[0], other.voltage[0]) == (self.polarity, self.streams[0].voltage[0]):
                elsewhere |= other.covers(mz).all(axis=1) & (rt >= other.time[0]) & (rt <= other.time[-1])
        return np.asarray(elsewhere & ~self.covers(mz).all(axis=1))


class Found(NamedTuple, Generic[Part]):
    """The clusters of one field."""

    clusters: Part
    members: Column  # the indices of the points that they explain, and any number of -1
    purity: float  # of the label, as given or as estimated; NaN if discovery does not use it


@dataclass(frozen=True)
class Method(ABC, Generic[Prior, Part]):
    """Finds the clusters of one kind of label. Tolerances are in ppm, and seeds are indices of points."""

    settings: ExtractSettings

    @abstractmethod
    def learn(self, field: Field, tolerance: float, seeds: Column) -> tuple[Prior, float]:
        """The labelling that the clusters at these seeds show, and the sd of two peaks' distance in ppm."""

    @abstractmethod
    def find(self, field: Field, tolerance: float, prior: Prior) -> Found[Part]:
        """All clusters of the field, apart from those that another stream shows better."""

    @abstractmethod
    def ions(self, parts: Sequence[Part], tolerance: float, width: float, fewest: int) -> Table:
        """One ion for each charge of each species of at least `fewest` clusters. `width` is in seconds."""

    @abstractmethod
    def tabulate(self, field: Field, tolerance: float, seeds: Column) -> Table:
        """The clusters at these seeds of a single spectrum, with their amounts, in order of m/z."""
