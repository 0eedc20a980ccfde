"""Scores how well a transferred cluster resembles its ion, and estimates how many transfers are false.

    score = weights . evidence                                                                          (M2)
    false transfers above a score = sum over the decoys above it of  outscored(its score)               (M3)

The weights start from set values, and a logistic regression of candidates against decoys adjusts them. A
decoy is a candidate at a wrong mass, so it finds what chance offers. A chance match is transferred where the
ion is absent or scores lower. `outscored` is the share of such candidates, scaled to the number of decoys
(mix-max: Keich, Kertesz-Farkas and Noble 2015).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from o18jax.chemistry.label import Label
from o18jax.data.clusters import Clusters, own_heights
from o18jax.data.labelling import envelope_of, site_groups
from o18jax.data.tables import Column, Table, take_rows


class Evidence(NamedTuple):
    """The terms of M2 for each cluster. Higher is better in each."""

    time: Column  # the closeness to the expected retention time
    mass: Column  # the closeness to the ion's m/z
    envelope: Column  # the fit of a mixture of the ion's light and heavy form
    intensity: Column  # the closeness to the ion's intensity in the other runs
    height: Column  # the log height of the tallest peak, in detection limits
    peaks: Column  # the number of isotope peaks seen, up to five
    own: Column  # the share of the signal that is not the neighbours'


# In natural log odds, for each term of `Evidence`. They are not fitted, and matter only in short lists.
_WEIGHTS = (2.0, 2.0, 1.5, 1.5, 0.5, 0.5, 1.0)
_STIFFNESS = 2.0  # the prior precision of each weight
_INCORPORATIONS = (0.45, 0.6, 0.72, 0.82, 0.9, 0.97)
_LEAST_MISFIT = 0.004  # even a strong ion's envelope is off by this much


def evidence(
    clusters: Clusters, label: Label, rt: Column, intensity: Column, time_sd: float, mass_sd: float
) -> Evidence:
    """Compares each cluster with its ion, whose `rt` and log2 `intensity` the other runs predict."""
    spectra, rows = clusters.spectra, clusters.spectra.rows
    own = own_heights(rows)
    height = np.fmax(own, 0)
    # A peak that is not measured in some spectra is scaled up by the elution profile.
    profile = height.sum(axis=1, keepdims=True)
    measured = spectra.reduce(np.add, ~np.isnan(own) * profile) / (spectra.reduce(np.add, profile) + 1e-30)
    amount = spectra.reduce(np.add, height) / np.maximum(measured, 0.2)
    whole = amount.sum(axis=1) + 1e-30
    tallest = spectra.reduce(np.maximum, height.max(axis=1) / rows["limit"])
    weight = height * np.isfinite(rows["mz_error"])
    error = spectra.reduce(np.add, (weight * np.nan_to_num(rows["mz_error"])).sum(axis=1))
    error = error / (spectra.reduce(np.add, weight.sum(axis=1)) + 1e-30)
    seen = spectra.reduce(np.add, np.fmax(rows["height"], 0).sum(axis=1)) + 1e-30
    return Evidence(
        time=_closeness((clusters["rt"] - rt) / time_sd),
        mass=_closeness(error / mass_sd),
        envelope=-np.log(_misfit(amount, measured > 0.2, clusters.ions, label) + _LEAST_MISFIT),
        intensity=_closeness(np.log2(whole) - intensity),
        height=np.log1p(np.minimum(tallest, 100)),
        peaks=np.minimum((amount > 0.03 * whole[:, None]).sum(axis=1), 5),
        own=np.minimum(whole / seen, 1),
    )


def _closeness(deviations: Column) -> Column:
    """The log density of Student's t with three degrees of freedom, up to scale and a constant."""
    return np.asarray(-np.log1p(deviations**2 / 3))


def _misfit(amount: Column, measured: Column, ions: Table, label: Label) -> Column:
    """The squared Hellinger distance to the closest mixture of the ion's channels."""
    misfit = np.ones(len(amount))
    for sites, rows in site_groups(ions, label):
        envelope, known = envelope_of(take_rows(ions, rows), label, sites), measured[rows, : sites.peaks]
        seen, channels = amount[rows, : sites.peaks] * known, np.eye(len(label.channels))
        for incorporation in _INCORPORATIONS:
            forms = envelope.channels_at(incorporation) * known[:, None]
            gram = forms @ forms.swapaxes(1, 2) + 1e-9 * channels
            amounts = np.maximum(np.linalg.solve(gram, forms @ seen[..., None]), 0)
            fitted = (amounts * forms).sum(axis=1)
            scale = np.sqrt(fitted.sum(axis=1) * seen.sum(axis=1) + 1e-300)
            overlap = np.sqrt(fitted * seen).sum(axis=1) / scale
            misfit[rows] = np.minimum(misfit[rows], np.maximum(1 - overlap, 0))
    return misfit


def scores(terms: Evidence, decoy: Column) -> Column:
    """Each cluster's score (M2), with weights from a logistic regression of candidates against decoys."""
    design = np.column_stack([*terms, np.ones(len(decoy))])
    design[:, :-1] -= design[:, :-1].mean(axis=0)
    start, precision = np.r_[_WEIGHTS, 0], np.r_[np.full(len(_WEIGHTS), _STIFFNESS), 0.01]
    weights = np.zeros_like(start)
    for _ in range(12):  # Newton's steps
        chance = special.expit(design @ weights)
        gradient = design.T @ (~decoy - chance) - precision * (weights - start)
        curvature = design.T @ (design * (chance * (1 - chance))[:, None]) + np.diag(precision)
        weights += np.linalg.solve(curvature, gradient)
    return np.asarray(design @ weights)


def q_values(candidates: Column, decoys: Column) -> Column:
    """Each candidate's q-value (M3), from the scores. A score is minus infinity where nothing was found."""
    ranked = np.sort(decoys)
    order = np.argsort(-candidates, kind="stable")
    # A candidate scores below a decoy only if chance did too.
    below = np.searchsorted(np.sort(candidates), ranked, "right") + 1
    outscored = np.minimum(below / np.searchsorted(ranked, ranked, "right"), len(candidates) / len(ranked))
    above = np.r_[outscored[::-1].cumsum()[::-1], 0][np.searchsorted(ranked, candidates[order])]
    unlucky = 0.5 * (len(candidates) - np.arange(len(candidates))) / len(ranked)  # half a decoy more
    rate = (above + unlucky) / np.arange(1, len(candidates) + 1)
    q = np.empty(len(candidates))
    q[order] = np.minimum.accumulate(rate[::-1])[::-1]
    return np.where(np.isfinite(candidates), np.minimum(q, 1), 1.0)
