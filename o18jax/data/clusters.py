"""The seam between extraction and fitting: every ion's isotope peaks in every spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from o18jax.chemistry import isotopes
from o18jax.chemistry.elements import ELEMENTS
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import formulas
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.errors import InputError
from o18jax.data.tables import (
    Column,
    Ragged,
    Table,
    aligned_copy,
    concatenate_tables,
    group_numbers,
    offsets_from,
    take_rows,
    text_column,
)

MAX_PEAKS = 32
MAX_MASS = 50_000.0


@dataclass(frozen=True)
class Clusters:
    """Isotope clusters, ragged and columnar.

    A height is seen (above zero), looked for and not seen (zero) or not measured (NaN). Peak 0 is the
    light monoisotopic peak.
    """

    ions: Table  # one row per cluster: see `describe_ions`
    spectra: Ragged  # `height` [row, peak]; where known, `time`, `limit` and `mz_error` [row, peak] in ppm
    elution: Ragged  # `time`, `light`, `heavy`: the traces around each cluster, for plots
    provenance: dict[str, Any] = field(default_factory=dict)  # inputs, settings and what was learnt

    @classmethod
    def from_dense(
        cls,
        heights: ArrayLike,
        *,
        mass: ArrayLike | None = None,
        sequence: str | Sequence[str] | None = None,
        charge: ArrayLike | None = None,
        protein: str | Sequence[str] | None = None,
    ) -> "Clusters":
        """From `heights[cluster, spectrum, peak]` and each cluster's neutral mass or ProForma sequence."""
        try:
            dense = aligned_copy(np.asarray(heights, np.float64))
        except (TypeError, ValueError):
            raise InputError("heights must be a regular array of numbers: pad it with NaN.") from None
        if dense.ndim != 3 or not 0 < dense.shape[2] <= MAX_PEAKS:
            raise InputError(
                f"heights must have the shape [cluster, spectrum, peak] with 1 to {MAX_PEAKS} peaks, "
                f"not {dense.shape}."
            )
        dense[np.isinf(dense)] = np.nan
        if (dense < 0).any():
            raise InputError(
                f"heights{np.argwhere(dense < 0)[0].tolist()} is negative. Use 0 for a peak that was not "
                "seen and NaN for one that was not measured."
            )
        count, spectra, peaks = dense.shape
        ions = describe_ions(count, mass=mass, sequence=sequence, charge=charge, protein=protein)
        rows = Ragged(np.arange(count + 1) * spectra, {"height": dense.reshape(-1, peaks)})
        measured = ~np.isnan(dense).all(axis=2).ravel()
        return cls(ions, rows if measured.all() else rows.filter(measured), Ragged.empty(count))

    @classmethod
    def concatenate(cls, parts: Sequence["Clusters"]) -> "Clusters":
        if len(parts) == 1:
            return parts[0]
        return cls(
            concatenate_tables([part.ions for part in parts]),
            Ragged.concatenate([part.spectra for part in parts]),
            Ragged.concatenate([part.elution for part in parts]),
            merge_provenance([part.provenance for part in parts]),
        )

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

    def take(self, rows: Column) -> "Clusters":
        ions = take_rows(self.ions, rows)
        return replace(self, ions=ions, spectra=self.spectra.take(rows), elution=self.elution.take(rows))

    def merge(self, group: Column) -> "Clusters":
        """One cluster per group number, described by its first member and holding all their spectra."""
        order = np.argsort(group, kind="stable")
        spectra, firsts = self.spectra.take(order), offsets_from(np.bincount(group))
        merged = Ragged(spectra.offsets[firsts], spectra.rows)
        return Clusters(take_rows(self.ions, order[firsts[:-1]]), merged, Ragged.empty(len(firsts) - 1))

    def patterns(self, source: str | None, peaks: int) -> Column:
        """Natural isotope patterns [cluster, peak]. Averagine stands in where there is no sequence."""
        return natural_patterns(self.ions, source, peaks)


def merge_provenance(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    merged = {key: value for part in parts for key, value in part.items()}
    for key in ("inputs", "notes"):
        merged[key] = list(dict.fromkeys(item for part in parts for item in part.get(key, [])))
    return merged | {"runs": {name: run for part in parts for name, run in part.get("runs", {}).items()}}


def natural_patterns(ions: Table, source: str | None, peaks: int) -> Column:
    if source == "poisson":
        return isotopes.poisson_pattern(ions["mass"], peaks)
    if source == "averagine":
        return isotopes.averagine_pattern(ions["mass"], peaks)
    return isotopes.exact_pattern(ions["formula"], peaks)


def describe_ions(count: int, **given: Any) -> Table:
    """The columns of `Clusters.ions`, from whichever are given. A sequence settles the mass.

    `formula` counts C, H, N, O and S; without a sequence it is averagine's. `terminus` is the C-terminal
    residue, "-" if that is blocked, or empty if unknown. A charge of 0 is unknown.
    """
    defaults: dict[str, Any] = {"run": "", "cluster": np.arange(count), "sequence": "", "charge": 0}
    defaults |= {"mass": np.nan, "rt": np.nan, "protein": ""}
    ions = {}
    for name, default in defaults.items():
        try:
            values = np.broadcast_to(default if given.get(name) is None else given[name], count)
            kind = {"charge": np.int64, "mass": np.float64, "rt": np.float64}.get(name)
            ions[name] = values.astype(kind) if kind else text_column(values.tolist())
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one value, or one for each of the {count} clusters.") from None
    ions["terminus"] = np.full(count, "", object)
    ions["formula"] = np.empty((count, len(ELEMENTS)))
    named = ions["sequence"] != ""
    if named.any():
        _describe_peptides(ions, np.flatnonzero(named))
    implausible = ~((ions["mass"] > 0) & (ions["mass"] < MAX_MASS))
    if implausible.any():
        raise InputError(
            f"cluster {ions['cluster'][implausible][0]} needs a sequence or a neutral mass between 0 and "
            f"{MAX_MASS:,.0f} Da."
        )
    ions["formula"][~named] = isotopes.averagine_formula(ions["mass"][~named])
    return ions


def _describe_peptides(ions: Table, rows: Column) -> None:
    texts, which = dict.fromkeys(ions["sequence"][rows]), group_numbers(ions["sequence"][rows])
    peptides = []
    for text in texts:
        try:
            peptides.append(parse_peptide(text))
        except PeptideError as error:
            raise InputError(f"the sequence {text[:80]!r} cannot be read: {error}.") from None
    blocked = [any(at > len(p.residues) for at, _ in p.modifications) for p in peptides]
    ions["sequence"][rows] = text_column(peptide.proforma for peptide in peptides)[which]
    ions["mass"][rows] = np.array([peptide.mass for peptide in peptides])[which]
    ions["terminus"][rows] = np.where(blocked, "-", [peptide.residues[-1] for peptide in peptides])[which]
    ions["formula"][rows] = formulas(peptides)[which]
