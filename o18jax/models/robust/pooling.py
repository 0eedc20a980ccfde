"""R13: the ions of a peptide as one cluster.

Each ion is scaled to the whole, and each peak is averaged over the ions by its precision. A peak that is
probably interfered with in one ion leaves the say to the same peak in the others.
"""

import numpy as np

from o18jax.data.tables import Column, Ragged
from o18jax.models.robust.amounts import Amounts, interference_ratio


def pooled_amounts(
    peptides: Ragged,
    pattern: Column,
    *,
    size: Column,
    amount: Column,
    variance: Column,
    interfered: Column,
    ratio_drift: Column,
) -> Amounts:
    """The keywords have one row for each ion, and `peptides` groups those rows. `size` is light + heavy."""
    size, trust = size[:, None], np.maximum(1 - interfered, 1e-6) ** 2
    weight = trust * size**2 / np.where(np.isfinite(amount) & (variance > 0), variance, np.inf)
    ion_weight = weight.sum(axis=1) + 1e-30

    def summed(values: Column) -> Column:
        return peptides.reduce(np.add, values)

    whole, peak_weight = summed(size), summed(weight)
    peak_weight[peak_weight == 0] = np.nan
    return Amounts(
        amount=whole * summed(np.nan_to_num(weight * amount / size)) / peak_weight,
        pattern=pattern,
        variance=whole**2 * summed(weight * trust) / peak_weight**2,
        distortion=np.zeros_like(pattern),
        interference_ratio=interference_ratio(peptides.reduce(np.minimum, interfered)),
        ratio_drift=summed(ion_weight**2 * ratio_drift) / summed(ion_weight) ** 2,
    )
