"""What is assumed of a tagged run before its peaks are scored. A first search learns most of it."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.data.tables import Column
from o18jax.extraction.discovery.tags.templates import LONE

# The natural log of two channels' ratio follows Student's t, so that one ratio in twelve is beyond tenfold.
# It is not learnt, since that would favour the pairs that agree with the rest of the run.
RATIO_SD, RATIO_DOF = 1.0, 4.0
_LONE_SHARE = 0.2  # contaminants, and peptides without a site or in only one sample
_FURTHER_SITE = 0.5  # each further site needs a lysine or a missed cleavage, which half the peptides have
_WORTH = 10  # the number of ions that these shares are worth against those of the run
_USUAL_LEAD = 0.03  # peak widths for each atom of deuterium; runs range from none to twice that or more
_LEAD_SPREAD, _LEAST_LEAD_SD = 0.3, 0.005  # between ions: as a share of the mean lead, and in peak widths
_FEWEST_LEADS = 8


class TagPrior(NamedTuple):
    shares: Column  # of the ions that have each variant; the last, at index `LONE`, is of lone envelopes
    lead: float  # spectra by which each atom of deuterium makes a form elute earlier
    lead_sd: float  # between ions


def site_numbers(label: Label) -> Column:
    """The number of tags in each of the label's `likely_kind_counts`, in which other counts are negative."""
    return np.asarray(np.maximum(label.likely_kind_counts, 0).sum(axis=1))


def assumed_prior(label: Label, width: float) -> TagPrior:
    """The prior for a tryptic digest whose elution peaks are `width` spectra wide, or 0 without elution."""
    sites = site_numbers(label)
    weight = _FURTHER_SITE**sites / np.bincount(sites)[sites]
    shares = np.append((1 - _LONE_SHARE) * weight / weight.sum(), _LONE_SHARE)
    return TagPrior(shares, _USUAL_LEAD * width, _USUAL_LEAD * width)


def learnt_prior(assumed: TagPrior, variant: Column, lead: Column, width: float) -> TagPrior:
    """The prior given the variants of a run's strong ions, and their leads, which may be NaN."""
    counts = np.bincount(
        np.where(variant == LONE, len(assumed.shares) - 1, variant), None, len(assumed.shares)
    )
    prior = assumed._replace(shares=(counts + _WORTH * assumed.shares) / (len(variant) + _WORTH))
    if len(lead := lead[np.isfinite(lead)]) < _FEWEST_LEADS:
        return prior
    mean = float(np.median(lead))
    return prior._replace(lead=mean, lead_sd=float(np.hypot(_LEAD_SPREAD * mean, _LEAST_LEAD_SD * width)))
