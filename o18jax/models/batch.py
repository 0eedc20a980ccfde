"""What every model takes and gives."""

import zlib
from dataclasses import dataclass, field

import numpy as np

from o18jax.chemistry.sites import Sites
from o18jax.data.clusters import MAX_PEAKS, Clusters, own_heights
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table, widen
from o18jax.engine.padding import Problems

_WIDTHS = (10, 12, 16, MAX_PEAKS)  # each is compiled on its own


@dataclass(frozen=True)
class Fit:
    """A model's result, before the status rules.

    `columns` has `light`, `heavy`, `incorporation`, `ratio_low`, `ratio_high`, `log2_ratio_se`, `converged`
    and the measures of `quality.judge_fit`. The bounds may be 0 or infinite. `own` names further columns.
    A model that judges its own fit adds `poor_fit`.
    """

    columns: Table
    sites: Sites
    own: tuple[str, ...] = ()
    details: Table = field(default_factory=dict)
    spectrum_fits: Table = field(default_factory=dict)
    likelihood: RatioLikelihood | None = None  # where the model knows more than its interval tells
    marginal: bool = False  # the interval allows for the doubt about the incorporation


def as_problems(clusters: Clusters, sites: Sites, settings: FitSettings) -> Problems:
    """Each cluster's `height` [row, peak] and natural `pattern` [peak]."""
    width = next(width for width in _WIDTHS if width >= max(clusters.peaks, sites.peaks))
    columns = {"pattern": clusters.patterns(settings.isotopes, width)}
    return Problems(
        columns, {"height": widen(own_heights(clusters.spectra.rows), width)}, clusters.spectra.offsets
    )


def random_streams(problems: Problems) -> Column:
    """A number from each cluster's own heights, so that its draws are the same in any company."""
    assert problems.offsets is not None
    heights = np.split(problems.rows["height"], problems.offsets[1:-1])[: problems.count]
    return np.array([zlib.crc32(part[part > 0].astype("<f8").tobytes()) for part in heights], np.uint32)
