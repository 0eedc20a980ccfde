"""The tables of a file and the types of their columns. A file may hold more, which is passed through."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import ELEMENTS
from o18jax.data.estimates import MEDIUM_COLUMNS, SHARE_COLUMNS
from o18jax.data.likelihood import COMPONENTS

FORMAT_VERSION = 3
KINDS = ("clusters", "results")
ION_KEY = "cluster"  # a column of every table that has a row for each ion, to show that they line up


class ColumnType(NamedTuple):
    dtype: type  # as it is read; `object` is text, and `np.floating` keeps single precision
    dimensions: int = 1
    width: int | None = None  # the length of the second dimension, if that is fixed


class TableLayout(NamedTuple):
    required: dict[str, ColumnType]
    optional: dict[str, ColumnType]
    flat: bool = False  # whether it is also written as text, so that all columns have one dimension

    @property
    def types(self) -> dict[str, ColumnType]:
        return self.required | self.optional


def _typed(kind: ColumnType, names: str) -> dict[str, ColumnType]:
    return dict.fromkeys(names.split(), kind)


_TEXT, _FLAG, _COUNT = ColumnType(object), ColumnType(np.bool_), ColumnType(np.int64)
_NUMBER, _BY_PEAK = ColumnType(np.float64), ColumnType(np.float64, 2)
_RATIO = _typed(_NUMBER, "ratio ratio_low ratio_high log2_ratio_se light heavy") | {"status": _TEXT}
_SHARES = dict.fromkeys(SHARE_COLUMNS, _NUMBER)
_MEDIUM = {MEDIUM_COLUMNS[name]: kind for name, kind in _RATIO.items() if name in MEDIUM_COLUMNS}
_FITTED_PEPTIDE = (
    _RATIO
    | _typed(_TEXT, "sequence protein")
    | _typed(_NUMBER, "mass rt heavy_fraction incorporation score ln_kl nmae")
    | {"spectra": _COUNT}
)
_SITE = _typed(_TEXT, "site protein gene residue") | {"position": _NUMBER}
_TEST = {"comparison": _TEXT} | _typed(_NUMBER, "log2_ratio se p q")
_LIKELIHOOD = TableLayout(
    _typed(ColumnType(np.float64, 2, COMPONENTS), "weight mean sd") | {"flat": _NUMBER}, {ION_KEY: _TEXT}
)
_INDEX = TableLayout(_typed(_COUNT, "start count"), {})

CLUSTER_TABLES = {
    "clusters/ions": TableLayout(
        {},  # it needs a sequence or a mass, from which the rest follows
        _typed(
            _TEXT, "run cluster sequence protein identified terminus protein_starts next_residues same_peak"
        )
        | _typed(_NUMBER, "mass rt merge_distance lead_error transfer_q search_score voltage")
        | _typed(_COUNT, "charge one_step_sites possible_sites candidate_peaks")
        | _typed(_FLAG, "contaminant deamidated odd_isotopes")
        | {"formula": ColumnType(np.float64, 2, len(ELEMENTS)), "tag_sites": ColumnType(np.int64, 2)},
    ),
    "clusters/spectra": TableLayout(
        {"height": _BY_PEAK},
        _typed(_NUMBER, "time limit ceiling")
        | _typed(ColumnType(np.floating, 2), "mz_error neighbours neighbours_sd"),
    ),
    "clusters/spectra_index": _INDEX,
    "clusters/elution": TableLayout(
        _typed(ColumnType(np.floating), "time light heavy"), {"medium": ColumnType(np.floating)}
    ),
    "clusters/elution_index": _INDEX,
}
RESULT_TABLES = {
    "ions": TableLayout(
        _FITTED_PEPTIDE | _typed(_TEXT, "run cluster") | {"charge": _COUNT},
        _SHARES
        | _MEDIUM
        | _typed(_TEXT, "identified alignment same_peak")
        | _typed(_NUMBER, "interference neighbour_share transfer_q"),
        flat=True,
    ),
    "likelihood": _LIKELIHOOD,
    "medium_likelihood": _LIKELIHOOD,
    "details": TableLayout(
        {},
        _typed(_BY_PEAK, "amount variance observed observed_neighbours spoilt pattern")
        | _typed(_NUMBER, "unsteadiness uptake nuisance")
        | {ION_KEY: _TEXT},
    ),
    "spectrum_fits": TableLayout({}, {}),
    "peptides": TableLayout(
        _FITTED_PEPTIDE | {"sample": _TEXT, "ions": _COUNT},
        _SHARES
        | _MEDIUM
        | {"protein_group": _TEXT, "left_out": _TEXT, "outliers": _COUNT, "contaminant": _FLAG},
        flat=True,
    ),
    "proteins": TableLayout(
        _RATIO
        | _typed(_TEXT, "sample protein")
        | _typed(_COUNT, "peptides bounds")
        | {"log2_ratio": _NUMBER},
        _MEDIUM | {"medium_log2_ratio": _NUMBER, "outliers": _COUNT, "contaminant": _FLAG},
        flat=True,
    ),
    "runs": TableLayout(
        _typed(_TEXT, "run status message sample light heavy")
        | _typed(_NUMBER, "ions ok median_ratio incorporation"),
        _typed(_TEXT, "light_source heavy_source fraction light_subject heavy_subject batch enzyme warning")
        | _typed(_TEXT, "medium medium_source medium_subject denominator")
        | {"swapped": _FLAG},
        flat=True,
    ),
    "comparisons": TableLayout(_TEST, _typed(_TEXT, "protein sequence bound reason"), flat=True),
    "sites": TableLayout(
        _RATIO | _SITE | {"sample": _TEXT}, _SHARES | {"deamidated": _NUMBER, "contaminant": _FLAG}, flat=True
    ),
    "site_comparisons": TableLayout(_SITE | _TEST, _typed(_TEXT, "bound reason"), flat=True),
    "exclusions": TableLayout(_typed(_TEXT, "protein sequence charge run"), {}),
    "alignments": TableLayout({"run": _TEXT} | _typed(_NUMBER, "consensus time"), {}),
    "completeness": TableLayout(_typed(_COUNT, "samples identified with_transfers"), {}),
}
TABLES = CLUSTER_TABLES | RESULT_TABLES
