"""The q-values of protein groups, by picked target-decoy competition (Savitski and others 2015).

A group's score is that of its best match in any run. A protein and the decoy that was made from it compete,
and only the better one is counted.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from o18jax.data.accessions import without_decoy_tag
from o18jax.data.database import aliases_of
from o18jax.data.decoys import least_fdr
from o18jax.summary.groups import ProteinGroups

DECOY_SCORES = "decoy_scores"  # in the provenance of a run whose list has decoys: each decoy protein's best


def protein_q_values(
    groups: ProteinGroups, scores: Mapping[str, float], runs: Mapping[str, Mapping[str, Any]]
) -> dict[str, float]:
    """Each group's q-value, from its peptides' best `scores`. There are none unless all lists had decoys."""
    if not scores or not all(isinstance(run.get(DECOY_SCORES), dict) for run in runs.values()):
        return {}
    targets, decoys = dict[str, float](), dict[str, float]()
    for key, score in scores.items():
        if group := groups.group.get(key):
            targets[group] = max(score, targets.get(group, score))
    group_of = {_accession(name): group for group in targets for name in groups.members[group]}
    for run in runs.values():
        for name, score in run[DECOY_SCORES].items():
            rival = group_of.get(_accession(without_decoy_tag(name)), f"\t{name}")
            decoys[rival] = max(score, decoys.get(rival, score))
    names = list(targets | decoys)
    target, decoy = (np.array([own.get(name, -np.inf) for name in names]) for own in (targets, decoys))
    q = least_fdr(np.maximum(target, decoy), decoy >= target, target > decoy)
    q = np.where(target > decoy, np.minimum(q, 1), 1.0)
    return dict(zip(targets, q.tolist(), strict=False))  # the targets come first among the names


def _accession(name: str) -> str:
    return next(aliases_of(name), name)
