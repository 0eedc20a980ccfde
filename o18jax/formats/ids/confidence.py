"""Recognises decoys, and filters the target matches by their q-values."""

from itertools import compress

import numpy as np

from o18jax.data.accessions import has_decoy_name
from o18jax.data.decoys import least_fdr
from o18jax.data.identifications import DEFAULT_MAX_Q
from o18jax.data.notes import Note
from o18jax.data.tables import Column, best_in_group, group_numbers
from o18jax.formats.ids.matches import Listing, Match

_FEWEST_TO_REVERSE = 5  # targets that must pass to reverse a score; fewer may by chance


def _all_decoy_names(match: Match) -> bool:
    return any(match.proteins) and all(map(has_decoy_name, filter(None, match.proteins)))


def confident_targets(matches: list[Match], max_q: float | None, *, expects_q: bool) -> Listing:
    """The targets with q-values of at most `max_q`, and the decoys that pass as well.

    With `expects_q`, a lack of q-values gets a note.
    """
    decoy = np.array([_all_decoy_names(m) if m.decoy is None else m.decoy for m in matches], bool)
    dropped = ["decoys"] * int(decoy.sum())
    q, score, notes = _q_values(matches, decoy)
    passing = np.ones(len(matches), bool)
    if count := sum(match.decoy is False and _all_decoy_names(match) for match in matches):
        notes.append(
            Note(f"{count} matches have a decoy's name, but the file flags them as targets, so they stay")
        )
    if np.isnan(q[~decoy]).all():
        if decoy.any() or expects_q:
            notes.append(Note("it has no q-values, so no match was filtered by confidence"))
    elif max_q is None and not decoy.any() and _too_coarse(q):
        cause = "too few matches for q-values to resolve 1%"
        notes.append(Note(f"{cause}, so the file's own cut at {q.max():.1%} stands; --max-q overrides it"))
    else:
        most = DEFAULT_MAX_Q if max_q is None else max_q
        passing = ~(q > most)
        dropped += [f"with q above {most:g}"] * int((~passing & ~decoy).sum())
    if not np.isfinite(score[decoy]).any():
        return Listing(list(compress(matches, passing & ~decoy)), notes, dropped)
    scored = [match._replace(score=own) for match, own in zip(matches, score.tolist(), strict=True)]
    targets, decoys = (list(compress(scored, passing & kind)) for kind in (~decoy, decoy))
    return Listing(targets, notes, dropped, decoys)


def _q_values(matches: list[Match], decoy: Column) -> tuple[Column, Column, list[Note]]:
    """The file's own q-values, or else those from its probabilities or its decoys, with notes on which.

    Also returns a score by which the matches are ranked, in which higher is better.
    """
    q, error, score = np.array([(match.q, match.error, match.score) for match in matches]).reshape(-1, 3).T
    if np.isfinite(q).any():
        return q, _oriented(score, q), []
    if np.isfinite(error).any():
        q = least_fdr(-error, error, np.ones(len(q)))
        return q, -error, [Note("q-values were computed from its probabilities")]
    if not np.isfinite(score[decoy]).any():
        return q, score, []
    q = _by_competition(matches, decoy, score)
    notes = [Note("q-values were computed from its scores, by target-decoy competition")]
    if not all(match.direction_known for match in matches):
        reversed_q = _by_competition(matches, decoy, -score)
        passing, passing_reversed = ((own[~decoy] <= DEFAULT_MAX_Q).sum() for own in (q, reversed_q))
        if passing_reversed >= _FEWEST_TO_REVERSE and passing_reversed > 2 * passing:
            notes.append(Note("the direction of its scores was told from where the decoys lie"))
            q, score = reversed_q, -score
    return q, score, notes


def _oriented(score: Column, q: Column) -> Column:
    """The scores with the sign under which they rise as q falls. Without scores, -q has to serve."""
    if not np.isfinite(score).all():
        return -q
    low, high = (q[side & np.isfinite(q)] for side in (score < np.median(score), score > np.median(score)))
    return -score if len(low) and len(high) and low.mean() < high.mean() else score


def _by_competition(matches: list[Match], decoy: Column, score: Column) -> Column:
    """The q-values by target-decoy competition, if a higher score is better."""
    won = _wins_its_spectrum(matches, decoy, score)
    return np.where(won, least_fdr(score, decoy & won, ~decoy & won), 1.0)


def _wins_its_spectrum(matches: list[Match], decoy: Column, score: Column) -> Column:
    """Whether each match is the best of its spectrum. A chimeric target loses only to a decoy.

    A spectrum has several matches if targets and decoys were searched apart, or if ranks are not written.
    """
    places = [f"{match.run} {match.spectrum}" if match.spectrum else row for row, match in enumerate(matches)]
    spectrum = group_numbers(np.array(places, object))
    best = best_in_group(spectrum, np.nan_to_num(score, nan=-np.inf))[spectrum]
    beaten = (score < score[best]) & ~np.array([match.chimeric for match in matches])
    return np.asarray((decoy == decoy[best]) & ~beaten)


def _too_coarse(q: Column) -> bool:
    """Whether a list is already filtered, and so short that its first decoy means more than 1%.

    A cut at 1% would keep only those of its matches that happen to rank above that decoy.
    """
    already_filtered = 20 <= len(q) < 1 / DEFAULT_MAX_Q and q.max() <= 0.05
    return bool(already_filtered and ((q == 0) | (q > DEFAULT_MAX_Q)).all() and np.median(q) > 0)
