"""What every model takes and returns."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import MAX_PEAKS, Clusters, own_heights
from o18jax.data.likelihood import NORMAL_DOF, RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table, widen
from o18jax.engine.kernel import AnyArray
from o18jax.models.label.summed import settled_envelopes
from o18jax.models.quality import Quality
from o18jax.models.states import Abundances

_WIDTHS = (10, 12, 16, 24, MAX_PEAKS)  # each is compiled on its own


class Peaks(NamedTuple):
    """The input of the published models' kernels."""

    height: Float[AnyArray, "row peak batch"]  # one row for each spectrum; NaN where it was not measured
    pattern: Float[AnyArray, "... peak batch"]  # the natural isotope pattern, or an `Envelope.design`


class Interval(NamedTuple):
    """The 95% interval of each ratio, whose ends may be 0 or infinite."""

    ratio_low: Column
    ratio_high: Column
    log2_ratio_se: Column


@dataclass(frozen=True)
class Fit:
    """A model's result for clusters with equal sites, before each gets its status."""

    sites: Sites
    abundances: Abundances
    interval: Interval
    quality: Quality
    converged: Column | None = None  # None for a model that needs no iteration
    poor_fit: Column | None = None  # None for a model that leaves this verdict to `quality.ln_kl`
    dof: Column | float = NORMAL_DOF  # of the Student's t behind the interval
    likelihood: RatioLikelihood | None = None  # where the model knows more than its interval tells
    marginal: bool = False  # the interval allows for the uncertainty of the incorporation
    own_columns: Table = field(default_factory=dict)  # further columns of ions.tsv
    details: Table = field(default_factory=dict)  # arrays of each cluster, for results.h5
    spectrum_fits: Table = field(default_factory=dict)  # one row for each spectrum, for results.h5


def peaks_of(clusters: Clusters, sites: Sites, settings: FitSettings) -> Peaks:
    """The clusters' own heights and natural patterns, widened to the next of a few fixed widths."""
    width = next(width for width in _WIDTHS if width >= max(clusters.peaks, sites.peaks))
    height = widen(own_heights(clusters.spectra.rows), width)
    return Peaks(height, clusters.patterns(settings.isotopes, width))


def learnt_peaks_of(
    clusters: Clusters, sites: Sites, settings: FitSettings, calibrations: Mapping[str, Calibration] | None
) -> tuple[Peaks, Table]:
    """The `peaks_of` the clusters for any label, and the `nuisance` of each if the label has one.

    A label that is learnt has the `calibrations` of its runs, and its designs take the patterns' place.
    """
    peaks = peaks_of(clusters, sites, settings)
    if calibrations is None:
        return peaks, {}
    rows, envelopes = zip(*settled_envelopes(clusters, sites, settings, calibrations), strict=True)
    order, unread = np.argsort(np.concatenate(rows)), peaks.height.shape[1] - sites.peaks
    design = np.concatenate([envelope.design for envelope in envelopes])[order]
    design = np.pad(design, [(0, 0)] * (design.ndim - 1) + [(0, unread)])
    nuisances = [envelope.nuisance for envelope in envelopes if envelope.nuisance is not None]
    height = widen(peaks.height[:, : sites.peaks], peaks.height.shape[1])
    return Peaks(height, design), {"nuisance": np.concatenate(nuisances)[order]} if nuisances else {}


def random_streams(height: Column, offsets: Column) -> Column:
    """A checksum of each cluster's heights, so that its random draws do not depend on the other clusters."""
    parts = (height[start:end] for start, end in pairwise(offsets))
    return np.array([zlib.crc32(part[part > 0].astype("<f8").tobytes()) for part in parts], np.uint32)
