"""Refuses a list that fits its run no better than chance, or warns of a poor fit, and names the cause."""

from dataclasses import replace

import numpy as np

from o18jax.chemistry.elements import PROTON, mass_of
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.notes import Note
from o18jax.extraction.lists.trial import Trial, is_significant

FEWEST_TO_JUDGE = 15  # a list with fewer ions is never refused for a poor fit
_MOST_MISTAKEN = 0.25  # a list is refused if a larger share of its masses shows one mistake
_AVERAGE_MASS = 1.00063  # a peptide's average mass over its monoisotopic mass
_FAR_PPM = 500.0  # the largest mass offset that is looked for as a cause


def check_masses(ids: Identifications, trial: Trial) -> list[Note]:
    """Looks for the usual mistakes in a list that gives masses instead of sequences, such as [M+H]+."""
    typed = ids["sequence"][trial.row] == ""
    if 2 * typed.sum() <= len(typed) or trial.too_rounded:
        return []
    # The median of two channels lies halfway between them, where a half-labelled form does.
    between = (
        "the medium form" if trial.channel_masses.shape[1] > 2 else "a half-labelled form, as with one 18O"
    )
    mended = {
        "fit 1.007 Da lower, as if they were [M+H]+": trial.mass - PROTON,
        "fit 1.007 Da higher, as if they were [M-H]-": trial.mass + PROTON,
        "fit as those of the heavy form": trial.mass - trial.channel_masses[:, -1],
        f"fit as those of {between}": trial.mass - np.median(trial.channel_masses, axis=1),
        "fit as m/z": mass_of(trial.mass, trial.charge),
        "fit as average masses": trial.mass / _AVERAGE_MASS,
    }
    gains = [int((replace(trial, mass=mass).forms > trial.forms).sum()) for mass in mended.values()]
    mistake, gain = list(mended)[np.argmax(gains)], max(gains)
    count, chance = trial.count, trial.mass_chance
    if gain <= max(3 * chance * count, 1) or not is_significant(gain, count, chance):
        return []
    advice = "Give the neutral, monoisotopic mass of the light form"
    problem = f"{gain / count:.0%} of its masses {mistake}. {advice}"
    if gain / count > _MOST_MISTAKEN:
        raise InputError(f"{ids.source}: {problem}.")
    return [Note.warning(problem)]


def check_fit(ids: Identifications, trial: Trial, run: str) -> list[Note]:
    """Warns if few of the list's ions are found in the run, and raises if chance explains those found."""
    # Without times, a crowded run holds almost any mass somewhere.
    if trial.fits_plainly or (np.isnan(trial.rt).all() and trial.mass_chance > 0.25):
        return []
    found = f"only {trial.found} of {trial.count} ions that were tried are seen in {run}"
    if trial.count < FEWEST_TO_JUDGE:
        return [] if trial.found else [Note.warning(f"{found}. Check that the two files belong together")]
    cause = _likely_cause(trial)
    if trial.fits and not cause:
        return [Note.warning(f"{found}. Many matches are weak or false: check that it was filtered")]
    cause = cause or "Check that it is of this run, and that its modifications and charges are right"
    by_chance = f"chance alone gives {trial.chance * trial.count:.0f}"
    raise InputError(f"{ids.source}: it does not fit the run: {found}, and {by_chance}. {cause}.")


def _likely_cause(trial: Trial) -> str:
    """A sentence that names a change that would make a poor fit a good one, or "" if there is none."""

    def is_better(other: Trial) -> bool:
        return other.found > 1.5 * trial.found and other.beats(trial) and other.fits

    if trial.too_rounded:
        return "Its masses are rounded: give four decimals"
    far = replace(trial, tolerances=trial.tolerances._replace(widest=_FAR_PPM))
    if is_better(far):
        offset = far.detections()[1]
        advice = f"recalibrate the run, or give --tolerance {min(abs(offset) + 40, 300):.0f}"
        return f"Its masses fit at {offset:+.0f} ppm: {advice}"
    if np.isnan(trial.rt).all():
        return ""
    shift = trial.time_shift(np.inf)
    if is_better(replace(trial, rt=trial.rt + shift)):
        return f"Its ions elute {describe_shift(shift)}: it may be of another injection, or of a cut file"
    if is_better(replace(trial, rt=trial.rt * np.nan)):
        return "Its masses are in the run, but not at its times or scans: it is probably of another run"
    return ""


def describe_shift(seconds: float) -> str:
    return f"{abs(seconds):.0f} s {'later' if seconds > 0 else 'earlier'} than it says"
