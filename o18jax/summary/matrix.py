"""The proteins' log2 ratios as one matrix, with every sample the same way round."""

from collections.abc import Iterable, Sequence

import numpy as np

from o18jax.data.sheet import Samples, common_reference
from o18jax.data.tables import Table, text_column
from o18jax.summary.contrasts import Contrast


def swapped_samples(samples: Samples, contrasts: Sequence[Contrast]) -> set[str]:
    """The samples whose light channel holds the numerator, so that their ratios must be turned back.

    A common reference is the denominator. Of two other conditions, the first comparison of the two decides,
    or else the first sample that holds them.
    """
    reference, numerators = common_reference(samples.values()), dict[frozenset[str], str]()
    for contrast in (contrast for contrast in contrasts if not contrast.is_f_test):
        for first in contrast.groups[0]:
            for second in contrast.groups[1]:
                numerators.setdefault(frozenset((first, second)), first)
    if reference is not None:
        return {sample for sample, channels in samples.items() if channels.heavy == reference}
    return {
        sample
        for sample, channels in samples.items()
        if numerators.setdefault(frozenset(channels.conditions), channels.heavy) != channels.heavy
    }


def ratio_matrix(proteins: Iterable[Table], runs: Table) -> Table:
    """A row for each protein and a column for each sample, from the parts of the table of proteins."""
    done = runs["status"] == "ok"
    signs = dict(zip(runs["sample"][done], np.where(runs["swapped"][done], -1, 1), strict=True))
    columns, rows, cells = {sample: place for place, sample in enumerate(signs)}, dict[str, int](), []
    for part in proteins:
        row = np.array([rows.setdefault(name, len(rows)) for name in part["protein"].tolist()], int)
        cells.append(
            (row, np.array([columns[name] for name in part["sample"].tolist()], int), part["log2_ratio"])
        )
    matrix = np.full((len(rows), len(columns)), np.nan)
    for row, column, values in cells:
        matrix[row, column] = values
    names = sorted(rows)
    matrix = matrix[[rows[name] for name in names]] * list(signs.values()) + 0.0  # which turns -0 into 0
    headers = [f"{sample} (sample)" if sample == "protein" else sample for sample in signs]
    return {"protein": text_column(names)} | dict(zip(headers, matrix.T, strict=True))
