"""Stage two: the amounts of a cluster's peaks become the posterior of its heavy fraction.

Every hypothesis and component has a regression of its own. Each is weighted by how well it explains all
peaks (R10), and competes with an empty channel and a false match (R11). The posterior is their mixture
(R12), so a ratio that rests on one suspect peak gets a wide interval.

Most ions leave all but a few hypotheses no weight. So they can be *screened* first, under one broad normal in
the place of the prior, and only the likeliest be worked out. `left_out` then says what the others weigh.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.sites import Sites, Water, site_shares
from o18jax.engine.elementary import log, normal_pdf
from o18jax.engine.fusion import computed_once, unfused
from o18jax.engine.kernel import AnyArray, Kernel
from o18jax.engine.linalg import divide, dot, grand_total, total
from o18jax.engine.normals import Normals
from o18jax.engine.ranking import least_few
from o18jax.models.robust import priors
from o18jax.models.robust.amounts import Amounts
from o18jax.models.robust.hypotheses import Hypotheses, hypotheses
from o18jax.models.robust.regression import LEAST_WHOLE, Cells, Components, Regressions, regress
from o18jax.models.states import Pattern, design, shifted

PerIon = Float[AnyArray, " batch"]

_WORKED_OUT = 16  # how many hypotheses pass the screen
_SCREEN_WIDENING = 1.5  # of the prior, whose tails are heavy


class RunPrior(NamedTuple):
    """What stage two believes of every ion of a run."""

    water: Water
    components: Components
    one_channel: Any  # the shares of ions that are light only, and heavy only
    interference_rate: float


class FractionPosterior(NamedTuple):
    """The result of stage two: the posterior of the heavy fraction, and of what may be wrong with the ion."""

    light: PerIon
    heavy: PerIon
    fraction_low: PerIon
    fraction_high: PerIon
    incorporation: PerIon
    incorporation_sd: PerIon
    light_only: PerIon  # the chance that the heavy channel is empty
    heavy_only: PerIon  # the chance that the light channel is empty
    false_match: PerIon  # the chance that the cluster is not this peptide's
    log_marginal: PerIon  # the cluster's log marginal likelihood, by which calibrations are compared
    neighbours: PerIon  # the expected number of interfering ions
    interfered: Float[AnyArray, "peak batch"]  # the chance that each peak is interfered with
    fitted: Float[AnyArray, "peak batch"]
    components: Float[AnyArray, "component batch"]  # the chance of each component of the prior
    likelihood: Float[AnyArray, "3 normal batch"]  # the weights, means and deviations of the ratio likelihood
    left_out: PerIon  # the weight of the hypotheses that the screen left out, over that of the others


class Options(NamedTuple):
    sites: Sites
    screened: bool = False


def kernel(sites: Sites, screened: bool = False) -> Kernel[Amounts, FractionPosterior]:
    return Kernel(unmix, Options(sites, screened), cost=200)


def unmix(given: Amounts, prior: RunPrior, options: Options) -> FractionPosterior:
    sites, measured = options.sites, jnp.isfinite(given.amount)
    unit = total(jnp.where(measured, given.amount, 0.0))
    amount = jnp.where(measured, divide(given.amount, unit), 0.0)
    variance = jnp.where(measured, divide(given.variance, unit**2, 1.0), 1.0)
    distorted = variance + jnp.where(measured, divide(given.distortion, unit**2), 0.0)
    columns, sd = design(given.pattern, prior.water, sites), computed_once(jnp.sqrt(variance))
    if sites.hides_heavy:
        columns = _with_uptake(columns, given.uptake, prior.water)
    centre, spread, weights = prior.components
    components = Components(centre[:, None], spread[:, None], computed_once(weights[given.terminus].T))
    tilt = jnp.where(measured, divide(given.tilt, unit), 0.0)

    def weighed(table: Hypotheses, components: Components) -> tuple[Regressions, Cells]:
        """The regressions of these hypotheses and components, and their log weights (R10)."""
        variances = jnp.stack([variance, distorted])
        cells = regress(amount, tilt, variances, measured, columns, table, components, sites)
        support = jnp.where(table.interfered, measured * given.interference_ratio, 1.0).prod(axis=1)
        odds = computed_once(table.odds(jnp.maximum(prior.interference_rate, priors.LEAST_RATE)) * support)
        widths = _interference_widths(amount, sd, columns, table, cells)
        return cells, computed_once(cells.log_marginal + log(odds[:, None] / widths + 1e-300))

    table = Hypotheses(*(field[..., None] for field in hypotheses(len(amount))))
    if options.screened:
        rough = weighed(table, _as_one(components))[1][:, 0]
        table, log_others = _likeliest(table, rough)
    cells, log_weight = weighed(table, components)
    log_scale = log_weight.max(axis=(0, 1))
    weight = computed_once(jnp.exp(log_weight - log_scale))
    left_out = jnp.zeros_like(log_scale)
    if options.screened:
        # Where the screen makes too little of the first hypothesis, it does so of the others too.
        slighted = jnp.maximum(jax.nn.logsumexp(log_weight[0], axis=0) - rough[0], 0)
        left_out = jnp.exp(log_others + slighted - log_scale) / grand_total(weight)

    # R11. The fraction's uniform prior has a spike at either end, weighed by Savage and Dickey's ratio.
    fraction = computed_once(divide(cells.heavy, cells.light + cells.heavy, 0.5))
    sharpness = computed_once(1 / cells.fraction_sd)
    light_only, heavy_only = (
        share * grand_total(weight * normal_pdf((end - fraction) * sharpness) * sharpness)
        for end, share in enumerate(prior.one_channel)
    )
    true_match = grand_total(weight) * (1 - prior.one_channel.sum()) + light_only + heavy_only
    log_true, log_false = log_scale + jnp.log(true_match), _log_false_match(given, amount, sd)

    # R12
    weight = computed_once(weight / grand_total(weight))
    unseen = given.ratio_variance + prior.interference_rate * priors.HIDDEN_SD**2
    fraction_sd = jnp.sqrt(cells.fraction_sd**2 + cells.sensitivity**2 * unseen)
    mixture = _shortened(Normals(weight, fraction, fraction_sd))
    light_only, heavy_only = light_only / true_match, heavy_only / true_match
    # The two-channel part of the posterior has the weight 1 - empty. So to leave out BOUND_TAIL of the whole,
    # a bound leaves out BOUND_TAIL / (1 - empty) of that part, though at most a 95% interval's 0.025.
    below, above = (
        jnp.where(
            empty > priors.EMPTY_CHANCE,
            priors.BOUND_TAIL / jnp.maximum(1 - empty, priors.BOUND_TAIL / 0.025),
            0.025,
        )
        for empty in (heavy_only, light_only)
    )
    low, median, high = mixture.quantiles(jnp.stack([below, jnp.full_like(below, 0.5), 1 - above]))

    def average(values: Cells) -> Array:
        return grand_total(weight * values)

    whole, reacted = unit * average(cells.light + cells.heavy), jnp.clip(cells.reacted, 0, 1)
    mean_reacted, of_hypothesis = average(reacted), total(weight, 1)
    return FractionPosterior(
        light=whole * (1 - median),
        heavy=whole * median,
        fraction_low=low,
        fraction_high=high,
        incorporation=mean_reacted * prior.water.o18,
        incorporation_sd=jnp.sqrt(average(cells.reacted_variance + (reacted - mean_reacted) ** 2)),
        light_only=light_only,
        heavy_only=heavy_only,
        false_match=jax.nn.sigmoid(log_false - log_true),
        log_marginal=jnp.logaddexp(log_false, log_true),
        neighbours=total(of_hypothesis * table.neighbours),
        interfered=total(of_hypothesis[:, None] * table.interfered),
        fitted=unit * dot([average(state) for state in cells.states], columns),
        components=total(weight),
        likelihood=jnp.stack(mixture.as_four(median)),
        left_out=left_out,
    )


@unfused
def _as_one(components: Components) -> Components:
    """One broad normal that stands for the whole prior in the screen."""
    weight, centre, sd = Normals(components.weight, components.centre, components.sd).merged(axis=0)
    return Components(centre[None], _SCREEN_WIDENING * sd[None], weight[None])


@unfused
def _likeliest(table: Hypotheses, log_weight: Array) -> tuple[Hypotheses, Array]:
    """Each ion's likeliest hypotheses, always led by that of no interference, and the others' log weight."""
    below = computed_once(log_weight.max(axis=0) - log_weight).at[0].set(0)
    chosen, others = least_few(below, _WORKED_OUT)
    fields = (jnp.moveaxis(jnp.asarray(field[..., 0])[chosen], 1, -1) for field in table)
    return Hypotheses(*fields), log_weight.max(axis=0) + jnp.log(total(others * jnp.exp(-below)))


@unfused
def _with_uptake(columns: list[Pattern], uptake: Array, water: Water) -> list[Pattern]:
    """The design's columns if the share `uptake` of the labelled molecules has one more site (R14)."""
    return [columns[0], *(shifted(column, site_shares(uptake, water)) for column in columns[1:])]


def _interference_widths(
    amount: Pattern, sd: Pattern, columns: list[Pattern], table: Hypotheses, cells: Regressions
) -> Cells:
    """One over the density of the interfered peaks' amounts (R10).

    A neighbour adds an amount of any order of size up to the ion's own, or takes away a part of the peak.
    """
    per_whole = computed_once(1 / (total(cells.states) + LEAST_WHOLE))
    widths = jnp.ones(())
    for peak in range(len(amount)):
        excess = amount[peak] - dot(cells.states, [column[peak] for column in columns])
        added = priors.LOG_RANGE * (excess + 2 * sd[peak]) * (1 + excess * per_whole)
        taken = (amount[peak] + 2 * sd[peak] - excess / 10) / priors.LOSS_SHARE
        widths *= jnp.where(table.interfered[:, peak, None], jnp.where(excess > 0, added, taken), 1.0)
    return widths


def _log_false_match(given: Amounts, amount: Pattern, sd: Pattern) -> Array:
    """The log of a false match's prior odds times its likelihood, with peaks of any order of size (R11)."""
    density = jnp.sqrt(given.interference_ratio.clip(1)) / (priors.LOG_RANGE / 2 * (amount + 2 * sd))
    odds = priors.FALSE_MATCH_ODDS * (total(given.interference_ratio) > 0)
    return jnp.log(odds) + total(jnp.isfinite(given.amount) * jnp.log(density))


def _shortened(cells: Normals) -> Normals:
    """A smaller mixture, in which each hypothesis but that of no interference is merged into one normal."""
    others = Normals(*(values[1:] for values in cells)).merged(axis=1)
    return Normals(*(jnp.vstack([values[0], rest]) for values, rest in zip(cells, others, strict=True)))
