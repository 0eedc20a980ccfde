"""Which matches are decoys, and which targets are sure enough."""

import re
from collections import Counter

import numpy as np

from o18jax.data.tables import Column, best_in_group, group_numbers
from o18jax.formats.ids.matches import Match

DEFAULT_MAX_Q = 0.01
_FEWEST_TO_REVERSE = 5  # targets; fewer often lead a list by chance
_DECOY = re.compile(
    r"(?i)(?:^|\|)(?:decoy|rev|reversed?|xxx|random|shuffled?)[_:-]|^##"
    r"|[_-](?:decoy|reversed?|shuffled)(?:$|[|\s])"
)
_VIRAL_REV = re.compile(r"(?<=^(?:sp|tr)\|)(\w+\|)REV(?=_[A-Z0-9]{1,5}\b)")  # as in sp|P04618|REV_HV1H2


def has_decoy_name(protein: str) -> bool:
    return bool(_DECOY.search(protein) and _DECOY.search(_VIRAL_REV.sub(r"\1", protein)))


def is_decoy(match: Match) -> bool:
    return match.decoy if match.decoy is not None else _all_decoy_names(match)


def _all_decoy_names(match: Match) -> bool:
    return any(match.proteins) and all(map(has_decoy_name, filter(None, match.proteins)))


def confident_targets(
    matches: list[Match], max_q: float | None, dropped: Counter[str], notes: list[str], *, typed: bool
) -> list[Match]:
    """A list that was `typed` is expected to have no q-values."""
    decoy = np.array([is_decoy(match) for match in matches], bool)
    dropped["decoys"] += int(decoy.sum())
    q = _q_values(matches, decoy, notes)[~decoy]
    targets = [match for match, is_out in zip(matches, decoy, strict=True) if not is_out]
    if doubtful := sum(match.decoy is False and _all_decoy_names(match) for match in targets):
        notes.append(
            f"{doubtful} matches have a decoy's name, but the file flags them as targets, so they stay"
        )
    if np.isnan(q).all():
        if decoy.any() or not typed:
            notes.append("it has no q-values, so no match was filtered by confidence")
        return targets
    if max_q is None and not decoy.any() and _too_coarse(q):
        notes.append(
            f"too few matches for q-values to resolve 1%, so the file's own cut at {q.max():.1%} stands; "
            "--max-q overrides it"
        )
        return targets
    most = DEFAULT_MAX_Q if max_q is None else max_q
    dropped[f"with q above {most:g}"] += int((q > most).sum())
    return [match for match, own in zip(targets, q, strict=True) if not own > most]


def _q_values(matches: list[Match], decoy: Column, notes: list[str]) -> Column:
    """The file's own; else from its probabilities; else from its decoys."""
    q, error, score = np.array([(match.q, match.error, match.score) for match in matches]).reshape(-1, 3).T
    if np.isfinite(q).any():
        return np.asarray(q)
    if np.isfinite(error).any():
        notes.append("q-values were computed from its probabilities")
        return _rate_from_the_top(-error, error, np.ones(len(q)))
    if np.isfinite(score[decoy]).any():
        notes.append("q-values were computed from its scores, by target-decoy competition")
        q = _by_competition(matches, decoy, score)
        if not all(match.direction_known for match in matches):
            reversed_q = _by_competition(matches, decoy, -score)
            passing, passing_reversed = ((own[~decoy] <= DEFAULT_MAX_Q).sum() for own in (q, reversed_q))
            if passing_reversed >= _FEWEST_TO_REVERSE and passing_reversed > 2 * passing:
                notes.append("the direction of its scores was told from where the decoys lie")
                return reversed_q
    return np.asarray(q)


def _by_competition(matches: list[Match], decoy: Column, score: Column) -> Column:
    """The q-values by target-decoy competition, if a higher score is better."""
    won = _wins_its_spectrum(matches, decoy, score)
    return np.where(won, _rate_from_the_top(score, decoy & won, ~decoy & won), 1.0)


def _wins_its_spectrum(matches: list[Match], decoy: Column, score: Column) -> Column:
    """Whether each match is the best of its spectrum. A chimeric target loses only to a decoy.

    A spectrum has several where targets and decoys were searched apart, or where ranks are not written.
    """
    places = [f"{match.run} {match.spectrum}" if match.spectrum else row for row, match in enumerate(matches)]
    spectrum = group_numbers(np.array(places, object))
    best = best_in_group(spectrum, np.nan_to_num(score, nan=-np.inf))[spectrum]
    beaten = (score < score[best]) & ~np.array([match.chimeric for match in matches])
    return np.asarray((decoy == decoy[best]) & ~beaten)


def _rate_from_the_top(score: Column, wrong: Column, counted: Column) -> Column:
    """For each match, the least share that is wrong in any list that is cut at or below its score."""
    known, q = np.isfinite(score), np.full(len(score), np.nan)
    level = np.unique(-score[known], return_inverse=True)[1]
    wrong, counted = (np.bincount(level, values[known]).cumsum() for values in (wrong, counted))
    q[known] = np.minimum.accumulate((wrong / np.maximum(counted, 1))[::-1])[::-1][level]
    return q


def _too_coarse(q: Column) -> bool:
    """In a short list the first decoy already means more than 1%. A cut there would drop most of a list
    that its author has filtered, and keep only what happens to rank above that decoy."""
    already_filtered = 20 <= len(q) < 1 / DEFAULT_MAX_Q and q.max() <= 0.05
    return bool(already_filtered and ((q == 0) | (q > DEFAULT_MAX_Q)).all() and np.median(q) > 0)
