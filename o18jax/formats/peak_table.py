"""The plain peak table: one row per height."""

from pathlib import Path

import numpy as np

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.accessions import protein_columns
from o18jax.data.clusters import MAX_HEIGHT, MAX_PEAKS, Clusters
from o18jax.data.ions import MAX_MASS, describe_ions
from o18jax.data.protein_cells import split_proteins
from o18jax.data.tables import Column, Ragged, Table, group_numbers, offsets_from, text_column
from o18jax.formats.ids.plain import CHARGE_NAMES, MASS_NAMES, PROTEIN_NAMES, SEQUENCE_NAMES, charges
from o18jax.formats.table import Sheet, read_sheet

_FIELDS = {
    "cluster": ("cluster", "clusterid", "clustername", "feature", "featureid", "ion", "id"),
    "spectrum": ("spectrum", "spectrumid", "spectrumnumber", "scan", "scannumber", "replicate", "spot"),
    "peak": ("peak", "peakindex", "peaknumber", "isotope", "isotopeindex"),
    "intensity": ("intensity", "height", "peakheight", "peakintensity", "abundance"),
    "sequence": SEQUENCE_NAMES,
    "mass": MASS_NAMES,
    "charge": CHARGE_NAMES,
    "protein": PROTEIN_NAMES,
    "run": ("run",),
}


def read_peak_table(path: Path) -> Clusters:
    sheet = read_sheet(path, _FIELDS, "a peak table")
    sheet.require("a peak table", "cluster", "spectrum", "peak", "intensity", "mass or sequence")
    peak = sheet.within("peak", 0, MAX_PEAKS - 1, whole=True, needed=True).astype(int)
    intensity = sheet.within("intensity", 0, MAX_HEIGHT)
    keys = {name: text_column(sheet.text(name)) for name in ("run", "cluster", "spectrum")}
    for name in ("cluster", "spectrum"):
        if (keys[name] == "").any():
            raise sheet.error(int(np.argmax(keys[name] == "")), f"{name} is empty; give it in every row")
    if keys["cluster"][-1].lower() in ("total", "totals", "sum"):
        raise sheet.error(len(sheet) - 1, "this looks like a row of totals; remove it")
    cluster = group_numbers(keys["run"], keys["cluster"])
    spectrum = group_numbers(cluster, keys["spectrum"])
    owner = cluster[np.unique(spectrum, return_index=True)[1]]  # each spectrum's cluster
    row = np.argsort(np.argsort(owner, kind="stable"))[spectrum]  # the heights are sorted by cluster
    _, first, which = np.unique(row * MAX_PEAKS + peak, return_index=True, return_inverse=True)
    if len(first) < len(peak):
        again = int(np.argmax(first[which] != np.arange(len(peak))))
        raise sheet.error(
            again, f"this height was already given on line {sheet.lines[first[which[again]]]}; keep one"
        )
    height = np.full((len(owner), peak.max() + 1), np.nan)
    height[row, peak] = intensity

    if peak.min() > 0:
        raise sheet.error(0, "no row has peak 0. Number the peaks from 0, the light monoisotopic peak")
    given = {"mass": sheet.within("mass", 1, MAX_MASS), "charge": charges(sheet)}
    given |= {name: text_column(sheet.text(name)) for name in ("run", "cluster", "sequence")}
    lists, notes = split_proteins(sheet.items("protein"), ";", typed=True)
    given |= protein_columns(lists)
    described = {name: _per_cluster(sheet, name, values, cluster) for name, values in given.items()}
    _check_peptides(sheet, described, np.unique(cluster, return_index=True)[1])
    ions = describe_ions(cluster.max() + 1, **described | {"charge": np.nan_to_num(described["charge"])})
    spectra = Ragged(offsets_from(np.bincount(owner)), {"height": height})
    provenance = {"inputs": [path.name], "notes": [str(note.about(path.name)) for note in notes]}
    return Clusters(ions, spectra, Ragged.empty(cluster.max() + 1), provenance)


def _per_cluster(sheet: Sheet, name: str, values: Column, cluster: Column) -> Column:
    """Each cluster's value of a column. It may be written in any of the cluster's rows, but must agree."""
    filled = np.flatnonzero(values != "" if values.dtype == object else ~np.isnan(values))
    chosen = values[np.unique(cluster, return_index=True)[1]]
    chosen[cluster[filled[::-1]]] = values[filled[::-1]]
    differs = filled[values[filled] != chosen[cluster[filled]]]
    if len(differs):
        row = differs[0]
        raise sheet.error(
            row,
            f"{name} is {values[row]}, but {chosen[cluster[row]]} earlier in this cluster; a cluster has one",
        )
    return np.asarray(chosen)


def _check_peptides(sheet: Sheet, ions: Table, first_rows: Column) -> None:
    for sequence, mass, row in zip(ions["sequence"], ions["mass"], first_rows, strict=True):
        if not sequence and np.isnan(mass):
            raise sheet.error(row, "this cluster has neither a mass nor a sequence; give one")
        try:
            peptide = parse_peptide(sequence) if sequence else None
        except PeptideError as error:
            raise sheet.error(row, f"the sequence {sequence[:60]!r} cannot be read: {error}") from None
        if peptide and abs(peptide.mass - mass) > peptide.label_mass + 1.1:
            raise sheet.error(
                row,
                f"{sequence} weighs {peptide.mass:.3f}, not {mass:.3f}; write its modifications, "
                "or leave one column out",
            )
