"""The proteins' log2 ratios as one matrix, with every sample the same way round."""

from collections.abc import Iterable, Sequence

import numpy as np

from o18jax.data.sheet import Samples, common_reference
from o18jax.data.tables import Table, text_column
from o18jax.summary.contrasts import Contrast

MATRIX_INPUTS = ("sample", "protein", "log2_ratio", "medium_log2_ratio")


def denominators(samples: Samples, contrasts: Sequence[Contrast]) -> dict[str, str]:
    """For each sample, the channel that its ratios are taken against in the matrix.

    That is the channel of a common reference. Among other conditions, the first comparison of two of them
    decides, or else the light channel of the first sample that holds them.
    """
    reference = common_reference(samples.values())
    compared = [
        (first, second)
        for contrast in contrasts
        if not contrast.is_f_test
        for first in contrast.groups[0]
        for second in contrast.groups[1]
    ]
    chosen, found = dict[frozenset[str], str](), {}
    for sample, channels in samples.items():
        held = frozenset(channels.conditions)
        under = next((pair[1] for pair in compared if held.issuperset(pair)), channels.light)
        under = chosen.setdefault(held, under if reference is None else reference)
        found[sample] = channels.names[channels.conditions.index(under)]
    return found


def ratio_matrix(proteins: Iterable[Table], runs: Table) -> Table:
    """A row for each protein and a column for each sample, from the parts of the table of proteins.

    A sample of three channels has two columns, which are named by the channels of their numerators.
    """
    done = runs["status"] == "ok"
    channels = [channel for channel in ("light", "medium", "heavy") if channel in runs]
    under = runs.get("denominator", np.where(runs["swapped"], "heavy", "light"))
    denominator = dict(zip(runs["sample"][done], under[done], strict=True))
    columns, rows, cells = {sample: place for place, sample in enumerate(denominator)}, dict[str, int](), []
    for part in proteins:
        row = np.array([rows.setdefault(name, len(rows)) for name in part["protein"].tolist()], int)
        column = np.array([columns[name] for name in part["sample"].tolist()], int)
        cells.append((row, column, {"heavy": part["log2_ratio"], "medium": part.get("medium_log2_ratio")}))
    names = sorted(rows)
    place = np.argsort([rows[name] for name in names])
    over_light = {channel: np.full((len(rows), len(columns)), np.nan) for channel in channels[1:]}
    for row, column, values in cells:
        for channel, matrix in over_light.items():
            matrix[place[row], column] = values[channel]
    over_light["light"] = np.zeros((len(rows), len(columns)))
    table = {"protein": text_column(names)}
    for sample, at in columns.items():
        for channel in (channel for channel in channels if channel != denominator[sample]):
            header = f"{sample}_{channel}" if len(channels) > 2 else sample
            log2_ratio = over_light[channel][:, at] - over_light[denominator[sample]][:, at]
            table[f"{header} (sample)" if header == "protein" else header] = log2_ratio
    return table
