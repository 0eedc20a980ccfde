"""What extraction hands to the models: every ion's isotope peaks in every spectrum."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.label import DEFAULT_LABEL, Label
from o18jax.chemistry.sites import Sites
from o18jax.data.accessions import protein_columns
from o18jax.data.errors import InputError
from o18jax.data.ions import GIVEN_COLUMNS, completed_sequences, describe_ions, natural_patterns
from o18jax.data.labelling import checked_label, envelope_of, site_groups
from o18jax.data.notes import Note, Severity
from o18jax.data.protein_cells import Cell, split_proteins
from o18jax.data.tables import Column, Ragged, Table, concatenate_tables, take_rows, text_column, widen

MAX_PEAKS = 32
MAX_HEIGHT = 1e100
_SLIGHT = 0.1  # the share of an ion's tallest peak up to which interference is tolerated in any peak


@dataclass(frozen=True)
class Clusters:
    """The isotope clusters of many ions, as columns. Each cluster has its own number of spectra.

    A height is seen (above zero), looked for and not seen (zero) or not measured (NaN). Peak 0 is the
    light monoisotopic peak. The peaks are one dalton apart, but for a gap between two distant channels.
    """

    ions: Table  # one row per cluster: see `describe_ions`
    # `height` [row, peak]. Where known, also `time`, the detection `limit` and the `ceiling`, and for each
    # peak `mz_error` (ppm), `neighbours` (other ions' part of the height) and `neighbours_sd`.
    spectra: Ragged
    elution: Ragged  # `time`, `light`, `heavy`: the chromatograms around each cluster, for plots
    provenance: dict[str, Any] = field(default_factory=dict)  # inputs, settings and what was learnt
    label: str = DEFAULT_LABEL

    @classmethod
    def from_dense(
        cls,
        heights: ArrayLike,
        *,
        mass: ArrayLike | None = None,
        sequence: str | Sequence[str] | None = None,
        charge: ArrayLike | None = None,
        protein: str | Sequence[str | Sequence[str]] | None = None,
        run: str | Sequence[str] | None = None,
        rt: ArrayLike | None = None,
        cluster: Sequence[str | int] | None = None,
        label: str = DEFAULT_LABEL,
    ) -> "Clusters":
        """Makes clusters from `heights[cluster, spectrum, peak]` and neutral masses or ProForma sequences.

        A cluster's `protein` is a list of accessions, or a text that is read as a peak table's cell is.
        Each `run` is calibrated on its own. `rt` is in seconds. `cluster` identifies each cluster within its
        run, and is by default its position.
        """
        dense = _checked_heights(heights)
        count, spectra, peaks = dense.shape
        proteins, notes = _given_proteins(protein)
        ions = describe_ions(
            count, mass=mass, sequence=sequence, charge=charge, run=run, rt=rt, cluster=cluster, **proteins
        )
        if cluster is not None:
            _check_identifiers(ions)
        for note in notes:
            if note.severity == Severity.WARNING:
                warnings.warn(note.text, stacklevel=2)
        rows = Ragged(np.arange(count + 1) * spectra, {"height": dense.reshape(-1, peaks)})
        measured = ~np.isnan(dense).all(axis=2).ravel()
        clusters = cls(ions, rows if measured.all() else rows.filter(measured), Ragged.empty(count))
        return clusters.with_label(label)

    @classmethod
    def concatenate(cls, parts: Sequence["Clusters"]) -> "Clusters":
        if len(parts) == 1:
            return parts[0]
        return cls(
            concatenate_tables([part.ions for part in parts]),
            Ragged.concatenate([part.spectra for part in parts]),
            Ragged.concatenate([part.elution for part in parts]),
            merge_provenance([part.provenance for part in parts]),
            common_label([part.label for part in parts]),
        )

    @classmethod
    def gather(cls, parts: Sequence["Clusters"], rows: Column) -> "Clusters":
        """`concatenate(parts).take(rows)` for distinct rows, with one copy of the spectra instead of two."""
        return cls(
            take_rows(concatenate_tables([part.ions for part in parts]), rows),
            Ragged.gather([part.spectra for part in parts], rows),
            Ragged.gather([part.elution for part in parts], rows),
            merge_provenance([part.provenance for part in parts]),
            common_label([part.label for part in parts]),
        )

    def with_label(self, name: str) -> "Clusters":
        """The clusters under another label. Extracted ones are refused, since the label chose their m/z."""
        label = checked_label(name)
        if label.name == self.label:
            return self
        if "mz_error" in self.spectra.rows or self.label != DEFAULT_LABEL:
            raise InputError(
                f"these clusters were made for the label {self.label}, not {label.name}. "
                f"Leave out --label, or make them again with --label {label.name}."
            )
        given = {column: self[column] for column in GIVEN_COLUMNS}
        if sequences := completed_sequences(self["sequence"], label):
            given["sequence"] = text_column(sequences)
        ions = self.ions | describe_ions(len(self), label, **given)
        if "tag_sites" in ions and (ions["sequence"] == "").any():
            raise InputError(f"the label {label.name} needs each cluster's sequence, to count its tags.")
        return replace(self, ions=ions, spectra=_without_gaps(self.spectra, ions, label), label=label.name)

    def __len__(self) -> int:
        return len(self.spectra.offsets) - 1

    def __getitem__(self, column: str) -> Column:
        return self.ions[column]

    def __repr__(self) -> str:
        return f"<Clusters: {len(self)} clusters, {len(self.heights)} spectra of {self.peaks} peaks>"

    @property
    def heights(self) -> Column:
        return self.spectra.rows["height"]

    @property
    def peaks(self) -> int:
        return int(self.heights.shape[1])

    @property
    def untimed(self) -> bool:
        """Whether no spectrum has a retention time, as with replicate spots and peak tables."""
        return bool(np.isnan(self.spectra.rows.get("time", np.nan)).all())

    def take(self, rows: Column | slice) -> "Clusters":
        ions = take_rows(self.ions, rows)
        return replace(self, ions=ions, spectra=self.spectra.take(rows), elution=self.elution.take(rows))

    def by_run(self) -> Iterator[tuple[str, Column, "Clusters"]]:
        """Each run's name, the rows of its clusters, and those clusters. No clusters are one nameless run."""
        for run in dict.fromkeys(self["run"]) or [""]:
            rows = np.flatnonzero(self["run"] == run)
            yield run, rows, self if len(rows) == len(self) else self.take(rows)

    def envelope(self, sites: Sites) -> Envelope:
        """The envelopes of clusters that all have these sites."""
        return envelope_of(self.ions, checked_label(self.label), sites)

    def trimmed(self) -> "Clusters":
        """The clusters without the trailing isotope peaks that none of them has measured."""
        peaks = np.flatnonzero(~np.isnan(self.heights).all(axis=0)).max(initial=0) + 1
        rows = {name: a[:, :peaks].copy() if a.ndim == 2 else a for name, a in self.spectra.rows.items()}
        return replace(self, spectra=Ragged(self.spectra.offsets, rows))

    def patterns(self, source: str | None, peaks: int) -> Column:
        """Natural isotope patterns [cluster, peak]. Averagine stands in where there is no sequence."""
        return natural_patterns(self.ions, source, peaks)


def _without_gaps(spectra: Ragged, ions: Table, label: Label) -> Ragged:
    """Spectra that have a height at every dalton, with only the peaks that the label's envelopes list."""
    if "tag_sites" not in ions:
        return spectra
    groups, height = site_groups(ions, label), spectra.rows["height"]
    beyond = height.shape[1]  # the index of a column of NaN
    isotopes = np.full((len(spectra.counts), max(sites.peaks for sites, _ in groups)), beyond)
    for sites, rows in groups:
        isotopes[rows, : sites.peaks] = envelope_of(take_rows(ions, rows), label, sites).isotopes
    chosen = np.minimum(isotopes, beyond)[spectra.owners]
    by_peak = {name: values for name, values in spectra.rows.items() if values.ndim == 2}
    kept = {name: np.take_along_axis(widen(a, beyond + 1), chosen, axis=1) for name, a in by_peak.items()}
    return Ragged(spectra.offsets, spectra.rows | kept)


def _checked_heights(heights: ArrayLike) -> Column:
    """A copy of the heights that a caller gave, with NaN for infinite ones."""
    try:
        dense = np.array(heights, np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError("heights must be a regular array of numbers: pad it with NaN.") from None
    if dense.ndim != 3 or not 0 < dense.shape[2] <= MAX_PEAKS:
        wanted = f"the shape [cluster, spectrum, peak] with 1 to {MAX_PEAKS} peaks"
        raise InputError(f"heights must have {wanted}, not {dense.shape}.")
    dense[np.isinf(dense)] = np.nan
    if (dense < 0).any():
        advice = "Use 0 for a peak that was not seen and NaN for one that was not measured."
        raise InputError(f"heights{np.argwhere(dense < 0)[0].tolist()} is negative. {advice}")
    return dense


def _check_identifiers(ions: Table) -> None:
    """Refuses identifiers that occur twice in a run, since results are looked up by them."""
    for (_, name), count in Counter(zip(ions["run"], ions["cluster"], strict=True)).most_common(1):
        if count > 1:
            raise InputError(
                f"cluster {name!r} occurs {count} times in one run. Give each its own identifier."
            )


def _given_proteins(protein: Any) -> tuple[Table, list[Note]]:
    """The columns for the proteins that a caller gave, and notes on how they were split."""

    def cell(value: Any) -> Cell:
        if isinstance(value, list | tuple | np.ndarray):
            return tuple(map(str, value))
        return "" if value is None or str(value) in ("nan", "<NA>") else str(value)

    if protein is None:
        return {}, []
    given = [protein] if isinstance(protein, str) or not np.iterable(protein) else protein
    lists, notes = split_proteins([cell(value) for value in given], ";", typed=True)
    return protein_columns(lists), notes


def is_clipped(spectra: Table) -> Column:
    """Whether each height met the detector's ceiling, so that the true one may be any taller."""
    if "ceiling" not in spectra:
        return np.zeros(spectra["height"].shape, bool)
    return np.asarray(spectra["height"] >= spectra["ceiling"][:, None])


def is_ambiguous(ions: Table) -> Column:
    """Whether each row is only one of several elution peaks that an ion without a time could have."""
    return np.broadcast_to(ions.get("candidate_peaks", 0) > 1, len(ions["sequence"]))


def own_heights(spectra: Table) -> Column:
    """The heights less the neighbours' part, with NaN where that part is too large to subtract.

    A spectrum with a clipped height is NaN as a whole, since the rest of its peaks do not settle the ratio.
    """
    height = spectra["height"]
    if "ceiling" in spectra:
        height = np.where(is_clipped(spectra).any(axis=1, keepdims=True), np.nan, height)
    if "neighbours" not in spectra:
        return height
    others, others_sd = (np.fmax(spectra[name], 0) * (height > 0) for name in ("neighbours", "neighbours_sd"))
    own = np.maximum(height - others, 0)
    # A height that is mostly the neighbours' says little of the ion, unless it is slight anyway.
    tolerated = np.maximum(height / 2, _SLIGHT * np.fmax(own, 0).max(axis=1, keepdims=True, initial=0))
    return np.where(others + others_sd > tolerated, np.nan, own)


def common_label(labels: Sequence[str]) -> str:
    """The one label of clusters that are to be joined. Different labels are refused."""
    if len(set(labels)) > 1:
        raise InputError(
            f"clusters of the labels {' and '.join(dict.fromkeys(labels))} cannot be joined. Keep them apart."
        )
    return labels[0]


def merge_provenance(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The provenance of joined clusters: all inputs, notes and runs, and the last of any other entry."""
    merged = {key: value for part in parts for key, value in part.items()}
    for key in ("inputs", "notes"):
        merged[key] = list(dict.fromkeys(item for part in parts for item in part.get(key, [])))
    return merged | {"runs": {name: run for part in parts for name, run in part.get("runs", {}).items()}}
