"""Discovery for the 18O labels, whose forms lie on one chain of peaks (RAAMS, Mason 2007)."""

from collections.abc import Sequence

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table
from o18jax.engine.kernel import concatenate_each, take_each
from o18jax.extraction.discovery import clusters
from o18jax.extraction.discovery.assignment import Assigned, LabelPrior
from o18jax.extraction.discovery.clusters import Candidates, find_clusters, neutral_mass
from o18jax.extraction.discovery.lookup import spacing_scatter
from o18jax.extraction.discovery.method import Field, Found, Method
from o18jax.extraction.discovery.species import Located, group_species

_FEWEST_PAIRS = 15
_NOISE_FRACTION = 0.08  # a heavy fraction that noise alone can give


class OxygenMethod(Method[LabelPrior, Located]):
    def learn(self, field: Field, tolerance: float, seeds: Column) -> tuple[LabelPrior, float]:
        settings, points = self.settings, field.points
        purity = _assumed(settings).purity if settings.labelling.residues else 1.0
        loose = LabelPrior(purity=purity, incorporation=0.8, spread=0.25)
        found = find_clusters(points, tolerance, loose, settings, field.charges, seeds)
        found = take_each(found, found.strength > 15)
        first, second = clusters.cluster_points(found, settings.labelling)[:, :2].T
        scatter = spacing_scatter(points, first, second, NATURAL_STEP / found.charge, tolerance)
        return _learnt_prior(found.fit, settings), scatter

    def find(self, field: Field, tolerance: float, prior: LabelPrior) -> Found[Located]:
        if field.has_chemical_noise and prior.light_only > 0.5:
            prior = prior._replace(caution=3.0)
        found = find_clusters(field.points, tolerance, prior, self.settings, field.charges)
        members = clusters.cluster_points(found, self.settings.labelling)
        return Found(self._within_windows(found, field), members, prior.purity)

    def ions(self, parts: Sequence[Located], tolerance: float, width: float, fewest: int) -> Table:
        return group_species(concatenate_each(parts), self.settings.labelling, tolerance, width, fewest)

    def tabulate(self, field: Field, tolerance: float, seeds: Column) -> Table:
        settings, prior = self.settings, _assumed(self.settings)
        found = find_clusters(field.points, tolerance, prior, settings, field.charges, seeds)
        found = take_each(found, np.argsort(found.seed_mz))
        fit, mass = clusters.paper_fit(found, field.points, prior, settings), neutral_mass(found, 1)
        place = {"mass": mass, "charge": found.charge, "mz": mz_of(mass, found.charge)}
        ratio = fit.heavy / np.where((fit.light > 0) & (fit.heavy > 0), fit.light, np.nan)
        shift = clusters.shift_of(found, settings.labelling)
        alignment = clusters.alignment_status(found.fit.score, found.assignment, shift)
        return place | {"ratio": ratio} | fit._asdict() | {"alignment": alignment}

    def _within_windows(self, found: Candidates, field: Field) -> Located:
        """Drops the clusters at the edge of the scan window that another stream scans whole.

        Any other cluster at the edge is marked `cut`, since a form below the edge would have been missed.
        """
        shift, polarity = clusters.shift_of(found, self.settings.labelling)[:, None], field.polarity
        steps = NATURAL_STEP * np.hstack([-shift, 0 * shift, shift + 1])
        mz = mz_of(neutral_mass(found, polarity)[:, None] + steps, polarity * found.charge[:, None])
        covered, rt = field.covers(mz), field.seconds(field.points.time[found.seed])
        # With both its forms in sight, a cluster has none further down.
        light, heavy = found.fit.light, found.fit.heavy
        paired = np.minimum(light, heavy) > _NOISE_FRACTION * (light + heavy)
        cut = ~covered[:, 1] | (~covered[:, 0] & ~(paired & covered[:, 2]))
        return take_each(
            Located(found, rt, np.full(len(mz), polarity), cut), ~field.is_whole_elsewhere(mz, rt)
        )


def _assumed(settings: ExtractSettings) -> LabelPrior:
    purity = settings.purity or LabelPrior().purity
    return LabelPrior(purity=float(purity), incorporation=0.92 * purity)


def _learnt_prior(fit: Assigned, settings: ExtractSettings) -> LabelPrior:
    fraction = fit.heavy / (fit.light + fit.heavy)
    pairs = fit.incorporation[(fraction > 0.15) & (fraction < 0.9) & (fit.incorporation > 0.3)]
    # Five made-up clusters steady the share where there are few.
    light, usual = (fraction <= _NOISE_FRACTION).sum(), LabelPrior().light_only
    learnt = _assumed(settings)._replace(light_only=float((light + 5 * usual) / (light + len(pairs) + 5)))
    if len(pairs) < _FEWEST_PAIRS or learnt.light_only > 0.8:
        return learnt
    # Averagine's errors scatter the pairs on both sides of the truth, so the very top is above the purity.
    low, middle, top, high = (float(value) for value in np.quantile(pairs, [0.1, 0.5, 0.8, 0.92]))
    purity = float(settings.purity or np.clip(top, 0.5, 0.995))
    spread = max((high - low) / 2, 0.04)
    return learnt._replace(purity=purity, incorporation=min(middle, purity), spread=spread)
