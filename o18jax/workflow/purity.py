"""Measures the reagent's purity on a fully labelled control, where whatever looks light is impurity."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import special

from o18jax.chemistry.label import DEFAULT_LABEL
from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import site_counts
from o18jax.data.medium import as_heavy
from o18jax.data.notes import Note
from o18jax.data.settings import ExtractSettings, FitSettings
from o18jax.data.status import Status
from o18jax.data.tables import Column
from o18jax.workflow.fitting import fit_with
from o18jax.workflow.pipeline import extract_clusters, read_inputs
from o18jax.workflow.spectra_reader import SpectraReader

_FEWEST_IONS = 5
_WIDEST = 0.1  # of an ion's interval of the heavy fraction
_FASTEST = 0.75  # the quantile of incorporation at which the exchange is taken to be complete
_LEAST_PURITY = 0.5
_WIDE_SPREAD = 0.05  # between the quartiles


def purity_job(runs: list[Path], ids: list[Path], settings: ExtractSettings) -> list[Note]:
    wanted = settings.labelling
    if reason := wanted.why_not_purity():
        raise InputError(f"the label {wanted.name} has no purity to measure: {reason}. Go on to quantify.")
    # A digest in 18O water is its own control, since every peptide's C-terminus is labelled.
    settings = replace(settings, discover=False, label=DEFAULT_LABEL if wanted.background else wanted.name)
    label = settings.labelling
    with SpectraReader(runs, spots=settings.replicates) as reader:
        clusters = Clusters.concatenate(
            [extract_clusters(run, settings) for run in read_inputs(reader, ids, settings)]
        )
    if wanted.background:  # a deamidated peptide may hold a further 18O
        clusters = clusters.take(np.flatnonzero(~clusters["deamidated"]))
    estimates = fit_with(clusters, FitSettings(label=label.name, purity=1.0, device=settings.device))
    values = np.sort(_labelled_shares(estimates))
    if len(values) < _FEWEST_IONS:
        raise InputError(
            f"{runs[0]}: only {len(values)} ions measure the label {wanted.name} well, and {_FEWEST_IONS} "
            "are needed. Check --label, and that the identifications belong to this run."
        )
    level = _FASTEST if label.exchanging else 0.5
    # The interval of a quantile, from the binomial distribution of the ranks below it.
    ranks = special.bdtrik([0.025, 0.975], len(values), level).round().astype(int) + np.array([0, 1])
    purity, (low, high) = np.quantile(values, level), values.take(ranks, mode="clip")
    if purity < _LEAST_PURITY:
        raise InputError(
            f"{runs[0]}: only {purity:.0%} of the sites {'hold 18O' if label.uses_18o else 'are labelled'}. "
            f"This is no fully labelled control of the label {wanted.name}."
        )
    first, third = np.quantile(values, [0.25, 0.75])
    notes = list(map(Note.from_line, clusters.provenance["notes"]))
    notes.append(
        Note(f"Purity: {purity:.3f} (95% interval {low:.3f} to {high:.3f}), from {len(values):,} ions")
    )
    if third - first > _WIDE_SPREAD:
        disagreement = f"the ions disagree, with quartiles of {first:.2f} and {third:.2f}."
        meaning = "The control may not be fully labelled, and the purity may be higher."
        notes.append(Note.warning(f"{disagreement} {meaning}"))
    command = f"o18jax quantify RUN --ids FILE --label {wanted.name} --purity {purity:.3f} -o results"
    return [*notes, Note(f"Next: {command}")]


def _labelled_shares(estimates: IonEstimates) -> Column:
    """Each sound ion's labelled share of its sites, from a fit that assumed a purity of 1.

    That is the incorporation for exchanging sites, and else the heavy fraction of an ion with one site. The
    control of a label with three channels may be the medium sample or the heavy one.
    """
    settings, ions, likelihood = estimates.settings, estimates.ions, estimates.likelihood
    if estimates.medium_likelihood and np.nansum(ions["medium"]) > np.nansum(ions["heavy"]):
        ions, likelihood = as_heavy(ions), estimates.medium_likelihood
    low, high = likelihood.quantiles((0.025, 0.975)).T
    sound = (likelihood.flat < 0.5) & (ions["status"] != Status.POOR_FIT) & (high - low < _WIDEST)
    if settings.labelling.exchanging:
        plain = estimates.clusters["one_step_sites"] == 0
        return np.asarray(ions["incorporation"][sound & plain & (low > 0.5)])
    lone = site_counts(estimates.clusters.ions, settings.labelling, settings.enzyme) == 1
    return np.asarray(ions["heavy_fraction"][sound & lone])
