"""Learns a run's calibration from a sample of its clusters, by alternating fit and update."""

from dataclasses import replace

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters, is_ambiguous
from o18jax.data.tables import Column
from o18jax.engine.kernel import concatenate_each, take_each
from o18jax.models.extremes import is_typical
from o18jax.models.robust import centroids, noise, priors
from o18jax.models.robust.amounts import Amounts
from o18jax.models.robust.chromatograms import ChromatogramFits
from o18jax.models.robust.hypotheses import hypotheses
from o18jax.models.robust.incorporation import with_incorporation, with_termini
from o18jax.models.robust.known import Known
from o18jax.models.robust.response import improve_response
from o18jax.models.robust.stages import Stages
from o18jax.models.robust.unmix import FractionPosterior

SAMPLE = 800
_ROUNDS = 4
_LATE_ROUND = 2  # from this round on, the response and the noise are good enough to learn the other terms
_PLENTY = 50  # clusters that suffice to learn 17O, and to leave out the less trusted ones
_SHARED_ERRORS = (  # what is tried for each term of `Calibration.trace_error`
    (0.003, 0.007, 0.015, 0.035, 0.08),
    (0.01, 0.045, 0.08, 0.12, 0.18, 0.3),
    (0.002, 0.005, 0.012, 0.03),
    (0.01, 0.05, 0.12, 0.25),
    (0.01, 0.04, 0.08, 0.16),
)
# The order in which the terms are learnt. The weak peaks' term absorbs the later ones, so it comes twice.
_TURNS = (0, 1, 2, 3, 4, 1)
_TEMPERATURE = 3.0  # softens the choice among the tried values, so that it moves smoothly with the data


def calibrate(clusters: Clusters, stages: Stages) -> Calibration:
    """The calibration of one run, from clusters that `stages.prepared` has made ready."""
    sample, settings, corrections = _sample(clusters, stages), stages.settings, stages.corrections
    learnt = Calibration(clusters=len(sample), o17=settings.o17)
    enough = len(sample) >= priors.FEWEST_CLUSTERS
    if not corrections.noise:
        learnt = replace(learnt, noise=np.array([1.0, 0, 0]))
    if len(sample) == 0:
        return learnt
    if (mz_error := noise.mz_deviations(sample.spectra, stages.sites)) is not None:
        learnt = replace(learnt, mz_error=mz_error)
    for round_ in range(_ROUNDS):
        found = stages.chromatograms(sample, learnt)
        if settings.labelling.is_learnt:
            learnt = stages.with_label_learnt(sample, found, learnt)
        known = stages.settled(sample, found, learnt)
        learnt = replace(learnt, shared_mz_error=centroids.shared_deviation(found) or learnt.shared_mz_error)
        if round_ == _LATE_ROUND and enough:
            learnt = _with_shared_error(learnt, stages, known, found)
        given = stages.amounts(found, known, learnt)
        if (
            round_ == _LATE_ROUND
            and len(sample) >= _PLENTY
            and not (settings.o17 or settings.labelling.is_learnt)
        ):
            learnt = _with_o17(learnt, stages, given)
        fit = stages.unmix_screened(given, learnt)
        if deviations := noise.height_deviations(sample.spectra, found, fit, learnt):
            learnt = _with_noise(learnt, stages, *deviations)
        if corrections.interference:
            learnt = _with_interference_rate(learnt, fit)
        if corrections.response and enough:
            learnt = improve_response(learnt, sample.spectra, known, found, given, fit)
        if round_ >= _LATE_ROUND:
            real = (fit.false_match < 0.5) & known.has_site
            learnt = with_incorporation(_with_one_channel(learnt, fit, real), stages, given, real)
    if stages.sites.background:  # each peptide has an exchange of its own, so the sample does not suffice
        learnt = stages.with_label_learnt(clusters, stages.chromatograms(clusters, learnt), learnt)
    if stages.sites.exchanging and "incorporation" not in learnt.defaults:
        learnt = with_termini(learnt, stages, given, real)
    return learnt.marked_learnt("response") if enough else learnt


def _sample(clusters: Clusters, stages: Stages) -> Clusters:
    """The training clusters, taken evenly through the ranks of height so that their order does not matter."""
    spectra, height = clusters.spectra, np.fmax(clusters.heights, 0)
    seen = spectra.reduce(np.add, np.einsum("rk->r", height > 0, dtype=float))
    size = spectra.reduce(np.add, np.einsum("rk->r", height, dtype=float))
    apex = spectra.reduce(np.maximum, height.max(axis=1) / spectra.rows["limit"])
    usable = (
        (seen >= 3)
        & ~(clusters["deamidated"] & stages.sites.hides_heavy)
        & is_typical(size)
        & is_typical(apex)
    )
    # Of the weak 18O clusters that discovery finds, many are not what they seem. A tag's separate envelopes
    # at exact distances hardly arise by chance, and the weak ones are needed to learn the weak peaks' error.
    is_sure = (clusters["sequence"] != "") | (apex > priors.SURE_APEX) | ("tag_sites" in clusters.ions)
    trusted = usable & is_sure
    trusted &= np.isin(clusters.ions.get("alignment", ""), ["", "clear"]) & ~is_ambiguous(clusters.ions)
    rows = np.flatnonzero(trusted if trusted.sum() >= _PLENTY else usable)
    ranked = rows[np.lexsort((clusters["mass"][rows], size[rows]))]  # two names of one peak have one size
    places = np.linspace(0, len(ranked) - 1, min(len(ranked), SAMPLE))
    return clusters.take(ranked[places.round().astype(int)])


def _with_noise(calibration: Calibration, stages: Stages, level: Column, sd: Column) -> Calibration:
    if not stages.corrections.noise:
        return replace(calibration, noise=np.array([np.sqrt(np.mean(sd**2)) + 1e-3, 0, 0]))
    return replace(calibration, noise=noise.noise_terms(level, sd)).marked_learnt("noise")


def _with_o17(calibration: Calibration, stages: Stages, given: Amounts) -> Calibration:
    """The calibration with the water's share of 17O, which shows one peak below the heavy form.

    The log marginal likelihood is nearly a parabola in that share.
    """
    shares = np.linspace(0, min(priors.MOST_O17, 1 - (stages.settings.purity or 0)), 3)
    if shares[-1] < 1e-3:
        return calibration
    some = take_each(given, slice(None, None, 2))
    fits = (stages.unmix_screened(some, replace(calibration, o17=o17)) for o17 in shares)
    scores = [np.nansum(fit.log_marginal) for fit in fits]
    grid = np.linspace(0, shares[-1], 41)
    curve = np.polynomial.Polynomial.fit(shares, scores, 2)(grid) - (grid / priors.MOST_O17) ** 2
    return replace(calibration, o17=float(grid[curve.argmax()]))


def _with_interference_rate(calibration: Calibration, fit: FractionPosterior) -> Calibration:
    """The calibration with the interference rate at which R6 expects as many neighbours as are found."""
    rates, table = np.geomspace(0.1, 30, 50), hypotheses(fit.interfered.shape[1])
    odds = table.odds(rates[:, None])
    expected = odds @ table.neighbours / odds.sum(axis=1)
    shown = (1 - fit.false_match) * fit.neighbours + 2 * fit.false_match  # a false match counts as two
    by_default = priors.INTERFERENCE_CLUSTERS * np.interp(1, rates, expected)
    mean = (np.nansum(shown) + by_default) / (len(shown) + priors.INTERFERENCE_CLUSTERS)
    return replace(calibration, crowding=float(np.interp(mean, expected, rates)))


def _with_shared_error(
    calibration: Calibration, stages: Stages, known: Known, found: ChromatogramFits
) -> Calibration:
    """Learns each term of R5 in turn by the marginal likelihood, under a log-normal prior at its default."""
    error, default = calibration.trace_error, Calibration().trace_error
    some = slice(None, None, -(-len(found.amount) // 250))
    found, known = take_each(found, some), known.take(some)
    for term in _TURNS:
        values = _SHARED_ERRORS[term]
        this = np.arange(len(error)) == term
        trials = [replace(calibration, trace_error=np.where(this, value, error)) for value in values]
        given = [stages.amounts(found, known, trial) for trial in trials]
        fit = stages.unmix_screened(concatenate_each(given), calibration)
        score = np.nansum(fit.log_marginal.reshape(len(values), -1), axis=1)
        score -= np.log(values / default[term]) ** 2 / 2
        weight = np.exp((score - score.max()) / _TEMPERATURE)
        error = np.where(this, np.exp(weight @ np.log(values) / weight.sum()), error)
    return replace(calibration, trace_error=error)


def _with_one_channel(calibration: Calibration, fit: FractionPosterior, real: Column) -> Calibration:
    """Learns the shares of ions that are light only and heavy only, by expectation maximisation."""

    def with_both(two: Column) -> Column:
        return np.concatenate([two, 1 - two.sum(axis=-1, keepdims=True)], axis=-1).clip(1e-12)

    shares = with_both(calibration.one_channel)
    likelihood = with_both(np.column_stack([fit.light_only[real], fit.heavy_only[real]])) / shares
    by_default = priors.ONE_CHANNEL_CLUSTERS * with_both(Calibration().one_channel)
    for _ in range(priors.EM_STEPS):
        chance = likelihood * shares
        counts = (chance / chance.sum(axis=1, keepdims=True)).sum(axis=0) + by_default
        shares = counts / counts.sum()
    shares = np.maximum(shares, priors.LEAST_SHARES)
    return replace(calibration, one_channel=shares[:2] / shares.sum())
