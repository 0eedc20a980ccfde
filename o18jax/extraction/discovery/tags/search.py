"""The steps of discovery for tags, put together."""

from collections.abc import Sequence

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.data.tables import Column, Table
from o18jax.engine.kernel import concatenate_each, take_each
from o18jax.executor import in_threads
from o18jax.extraction.discovery.assignment import sulphur_counts
from o18jax.extraction.discovery.claims import LEAST_SUPPORT
from o18jax.extraction.discovery.lookup import PointIndex, spacing_scatter
from o18jax.extraction.discovery.method import Field, Found, Method
from o18jax.extraction.discovery.tags.choice import Chosen, alignment_of, choose
from o18jax.extraction.discovery.tags.priors import TagPrior, assumed_prior, learnt_prior, site_numbers
from o18jax.extraction.discovery.tags.readings import LEAD_DEVIATIONS, Search, find_seeds, list_readings
from o18jax.extraction.discovery.tags.scoring import Background, Scored, score_readings
from o18jax.extraction.discovery.tags.species import TagClusters, group_species
from o18jax.extraction.discovery.tags.templates import LONE, Templates, templates_of

_SEEDS = 4000  # points that are worked on at once
_STRONG = 15.0  # detection limits: a training ion is so tall that a partner a tenth as tall would show


class TagMethod(Method[TagPrior, TagClusters]):
    def learn(self, field: Field, tolerance: float, seeds: Column) -> tuple[TagPrior, float]:
        assumed = assumed_prior(self.settings.labelling, field.width)
        found, margin = self._search(field, tolerance, assumed, seeds)
        is_sure = alignment_of(found.variant, margin) != "uncertain"
        found = take_each(found, is_sure & (found.amounts.max(axis=1) > _STRONG))
        first, second = found.members[:, :2].T
        scatter = spacing_scatter(field.points, first, second, NATURAL_STEP / found.charge, tolerance)
        return learnt_prior(assumed, found.variant, found.lead, field.width), scatter

    def find(self, field: Field, tolerance: float, prior: TagPrior) -> Found[TagClusters]:
        found, margin = self._search(field, tolerance, prior)
        charge, rt = field.polarity * found.charge, field.seconds(found.time)
        # The partner of a lone envelope could lie on either side of it.
        span = self._templates.masses[found.template, -1] + NATURAL_STEP
        ends = np.column_stack([-span * (found.variant == LONE), span])
        mz = mz_of(found.mass[:, None] + ends, charge[:, None])
        cut = (found.variant == LONE) & ~field.covers(mz).all(axis=1)
        sulphur, strength = self._templates.sulphur[found.template], found.amounts.max(axis=1)
        clusters = TagClusters(found.mass, charge, rt, found.variant, sulphur, strength, margin, cut)
        members = found.members[found.support > LEAST_SUPPORT]
        return Found(take_each(clusters, ~field.is_whole_elsewhere(mz, rt)), members, np.nan)

    def ions(self, parts: Sequence[TagClusters], tolerance: float, width: float, fewest: int) -> Table:
        return group_species(concatenate_each(parts), self.settings.labelling, tolerance, width, fewest)

    def tabulate(self, field: Field, tolerance: float, seeds: Column) -> Table:
        label, templates = self.settings.labelling, self._templates
        chosen = self._search(field, tolerance, assumed_prior(label, field.width), seeds)
        found, margin = take_each(chosen, np.argsort(mz_of(chosen.found.mass, chosen.found.charge)))
        forms = templates.forms[found.template, templates.mass_row(found.mass)]
        amounts = found.amounts * forms.sum(axis=2) * field.points.detection_limit[found.seed, None]
        # The unlabelled share of a culture looks light.
        amounts[:, 1:] /= (purity := self.settings.purity or 1.0)
        amounts[:, 0] = np.maximum(amounts[:, 0] - (1 - purity) * amounts[:, 1:].sum(axis=1), 0)
        seen = np.where(amounts > 0, amounts, np.nan)
        table = {"mass": found.mass, "charge": found.charge, "mz": mz_of(found.mass, found.charge)}
        table["ratio"] = seen[:, -1] / seen[:, 0]
        table |= {f"{name}_ratio": seen[:, 1] / seen[:, 0] for name in label.channels[1:-1]}
        table |= dict(zip(label.channels, amounts.T, strict=True))
        tags = np.where(found.variant == LONE, 0, site_numbers(label)[found.variant])
        return table | {"tags": tags, "alignment": alignment_of(found.variant, margin)}

    @property
    def _templates(self) -> Templates:
        return templates_of(self.settings.labelling, sulphur_counts(self.settings.vary_sulphur))

    def _search(self, field: Field, tolerance: float, prior: TagPrior, seeds: Column | None = None) -> Chosen:
        """The clusters that have one of the `seeds` (by default any point) as a channel's tallest peak."""
        time_slack = LEAD_DEVIATIONS * prior.lead_sd * float(np.ptp(self._templates.deuterium, axis=1).max())
        lookup = PointIndex(field.points, tolerance, max(time_slack, field.width))
        background = Background.of(field.points)
        search = Search(lookup, self._templates, prior, field)

        def plausible_readings(block: Column) -> Scored:
            readings = list_readings(search, *find_seeds(lookup, block, field.charges))
            scored = score_readings(search, background, readings)
            has_partner = (scored.amounts > 0).sum(axis=1) >= 2
            return take_each(scored, (scored.score > 0) & (has_partner | (scored.variant == LONE)))

        parts = in_threads(plausible_readings, lookup.in_blocks(seeds, _SEEDS))
        return choose(concatenate_each(parts), field.points, prior.shares[LONE])
