"""The evidence for single ions, as compact data that the page draws on demand."""

from itertools import pairwise

import numpy as np

from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import channel_shifts, peak_distances
from o18jax.data.status import Status
from o18jax.data.tables import (
    Column,
    Ragged,
    Table,
    expand_ranges,
    offsets_from,
    take_rows,
    text_column,
    widen,
)
from o18jax.report.listing import UNLISTED
from o18jax.report.peptide_index import peptide_keys
from o18jax.report.wording import Wording

_MOST_POINTS = 60  # of one ion chromatogram
_MOST_IONS = 20_000
_CHANNELS = ("light", "medium", "heavy")
_SCALE = 4095  # the largest number that two letters of base 64 hold
_LETTERS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", np.uint8)
_CORRECTED = {"height": "observed", "neighbours": "observed_neighbours"}
_DESCRIBED = ("run", "cluster", "sequence", "charge", "mass", "rt", "protein", "incorporation", "identified")


def summed(estimates: IonEstimates, column: str) -> Column:
    """The spectra's `height` or `neighbours`, summed [ion, peak] and corrected for any learnt response."""
    spectra, peaks = estimates.clusters.spectra, estimates.clusters.peaks
    if (corrected := estimates.details.get(_CORRECTED[column])) is not None:
        return np.nan_to_num(widen(corrected[:, :peaks], peaks))
    if column not in spectra.rows:
        return np.zeros((len(estimates), peaks))
    owners, seen = spectra.owners, (spectra.rows["height"] > 0) & (spectra.rows[column] > 0)
    by_peak = np.where(seen, spectra.rows[column], 0).T
    return np.column_stack([np.bincount(owners, values, len(estimates)) for values in by_peak]).astype(float)


def ion_evidence(estimates: IonEstimates, parts: Column, rank: Column, words: Wording) -> Table:
    """A row for each ion that the page may show. `rank` is that of the protein or site which it bears on.

    The page may have no room for all ions, so every name's strongest comes first, then its second, and so on.
    """
    ions = estimates.ions
    # Ions without a site count as one group, and so come last.
    group = np.where(ions["status"] == Status.NO_SITE, UNLISTED, rank)
    order = np.lexsort((-np.nan_to_num(ions["light"] + ions["heavy"]), ions["status"] != Status.OK, group))
    turn = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    rows = order[np.argsort(turn, kind="stable")][:_MOST_IONS]

    table = {name: ions[name] for name in _DESCRIBED if name in ions}
    table |= {"key": peptide_keys(ions), "listed": rank != UNLISTED}
    label = estimates.settings.labelling
    table |= {
        f"{channel}_shift": own for channel, own in channel_shifts(estimates.clusters.ions, label).items()
    }
    for quantity in words.quantities:
        columns = zip(("value", "low", "high", "status"), (*quantity.columns, quantity.status), strict=True)
        table |= {f"{quantity.channel}_{name}": ions[column] for name, column in columns}
    table = take_rows(table, rows)
    table["peaks"] = _clusters(summed(estimates, "height")[rows], parts[rows])
    if not label.uses_18o:  # whose peaks lie at every dalton
        distances = peak_distances(take_rows(estimates.clusters.ions, rows), label)
        table["distances"] = text_column(
            " ".join(map(str, own[: estimates.clusters.peaks])) for own in distances
        )
    spectra = estimates.clusters.spectra
    if "time" in spectra.rows and "time" in estimates.clusters.elution.rows:
        used = Ragged(spectra.offsets, {"time": spectra.rows["time"]})
        table |= _chromatograms(estimates.clusters.elution.take(rows), used.take(rows))
    return table


def _clusters(heights: Column, parts: Column) -> Column:
    """Encodes each ion's heights and then its fitted parts as one text, in shares of the tallest peak."""
    top = np.maximum(heights, parts.sum(axis=1)).max(axis=1, initial=1e-30)
    letters = _encode(np.concatenate([heights[:, None], parts], axis=1) / top[:, None, None])
    return _cut(letters, np.arange(len(top) + 1) * letters[:1].size)


def _chromatograms(elution: Ragged, used: Ragged) -> Table:
    """Each channel's chromatogram as shares of the height `top`, its time range, and that of the fit."""
    heights = {name: np.nan_to_num(elution.rows[name]) for name in _CHANNELS if name in elution.rows}
    top = elution.reduce(np.maximum, np.maximum.reduce(list(heights.values())))
    step = elution.counts // _MOST_POINTS + 1
    points = -(-elution.counts // step)
    shown = elution.offsets[:-1].repeat(points) + expand_ranges(0 * points, points) * step.repeat(points)
    scale, edges = np.maximum(top, 1e-30).repeat(points), 2 * offsets_from(points)
    table = {f"{name}_trace": _cut(_encode(own[shown] / scale), edges) for name, own in heights.items()}
    drawn = Ragged(offsets_from(points), {"time": elution.rows["time"][shown]})
    for (begin, end), part in ((("start", "stop"), drawn), (("first", "last"), used)):
        time = part.rows["time"]
        table |= {begin: part.reduce(np.minimum, time), end: part.reduce(np.maximum, time)}
    return table | {"top": top}


def _cut(letters: Column, edges: Column) -> Column:
    """Cuts the letters into texts at the `edges`."""
    text = letters.tobytes().decode()
    return text_column(text[start:stop] for start, stop in pairwise(edges.tolist()))


def _encode(shares: Column) -> Column:
    """Each share as two letters of base 64 [..., 2], which `decode` in ion.js reads."""
    levels = (np.clip(shares, 0, 1) * _SCALE).round().astype(np.int16)
    return np.asarray(_LETTERS.take(np.stack([levels >> 6, levels & 63], axis=-1)))
