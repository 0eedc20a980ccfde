"""Marks the ions that are one elution peak under several names, such as the placings of a phosphate."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csgraph

from o18jax.data.accessions import accession_lists
from o18jax.data.clusters import Clusters
from o18jax.data.sequences import isobaric
from o18jax.data.tables import take_rows
from o18jax.extraction.discovery.species import pairs_within
from o18jax.extraction.provenance import RunCalibration

SAME_PEAK = 0.5  # two apexes within so many peak widths belong to one elution peak


def with_shared_peaks(clusters: Clusters, calibration: RunCalibration) -> Clusters:
    """The clusters with the column `same_peak`: the sequence that already stands for an ion's peak, or "".

    The name with the most proteins stands for a peak, or else the first in the alphabet. If the names have no
    protein in common, none does, since the peak could be any protein's. Then each ion names another.
    """
    rows = np.flatnonzero((clusters["sequence"] != "") & (clusters.spectra.counts > 0))
    ions = take_rows(clusters.ions, rows)
    own, other = pairs_within(ions["mass"], ions["mass"], 1e-6 * calibration.tolerance / 2 * ions["mass"])
    # Spots have no time, so none of their ions are apart.
    apart = np.abs(ions["rt"][own] - ions["rt"][other]) > SAME_PEAK * calibration.peak_width
    if "voltage" in ions:
        apart |= np.abs(ions["voltage"][own] - ions["voltage"][other]) > 0
    # Two charges are one peak only if they are one molecule, which a likeness in mass alone does not show.
    alike = (ions["charge"][own] == ions["charge"][other]) | (ions["protein"][own] == ions["protein"][other])
    linked = alike & ~apart
    graph = coo_array((np.ones(linked.sum()), (own[linked], other[linked])), shape=(len(rows),) * 2)
    peak = csgraph.connected_components(graph, directed=False)[1]
    same_peak = np.full(len(clusters), "", object)
    for shared in np.unique(peak[own[linked & (ions["sequence"][own] != ions["sequence"][other])]]):
        members = np.flatnonzero(peak == shared)
        lists = accession_lists(take_rows(ions, members))
        proteins = dict(zip(ions["sequence"][members], map(set, lists), strict=True))
        first, second, *_ = sorted(proteins, key=lambda name: (-len(proteins[name]), name))
        named = [names for names in proteins.values() if names]
        # Names that differ only in I and L are one peptide, which the protein groups see to.
        is_one_protein = not named or set.intersection(*named) or len(set(map(isobaric, proteins))) == 1
        same_peak[rows[members]] = np.where(
            ions["sequence"][members] == first, "" if is_one_protein else second, first
        )
    return replace(clusters, ions=clusters.ions | {"same_peak": same_peak})
