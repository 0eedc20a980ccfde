"""A cohort's tests as a reader wants them: sorted by q, with fold changes and their intervals."""

import numpy as np
from scipy import special

from o18jax.data.tables import Column, Table, take_rows, text_column
from o18jax.report.wording import Level, Wording, counted

FINDING_Q = 0.05
_MOST_NAMED = 5
_KEPT = ("replicates_first", "replicates_second", "adjusted_q")


def sorted_tests(stored: Table, level: Level, words: Wording) -> Table:
    """The tests of a stored table of comparisons, the smallest q first.

    `label` is a row's short name, and `change`, `low` and `high` are its ratio with a 95% interval.
    """
    if level.key not in stored:
        return {}
    blank = np.full(len(stored["q"]), "", object)
    tests = {"name": stored[level.key], "label": _labels(stored, level)}
    tests |= {name: stored[name] for name in ("comparison", "log2_ratio", "p", "q")}
    tests |= {name: stored.get(name, blank) for name in ("bound", "reason")}
    reach = np.where(tests["bound"] == "", _half_widths(stored), np.nan)
    with np.errstate(over="ignore"):
        for name, offset in (("change", 0.0), ("low", -reach), ("high", reach)):
            tests[name] = np.exp2(stored["log2_ratio"] + offset)
    if "adjusted_log2_ratio" in stored:
        tests["adjusted_change"] = np.exp2(stored["adjusted_log2_ratio"])
    for side in ("first", "second"):
        if (column := f"{level.compared or words.quantity.column}_{side}") in stored:
            tests[f"share_{side}"] = stored[column]
    tests |= {name: stored[name] for name in _KEPT if name in stored}
    return take_rows(tests, np.lexsort((tests["p"], tests["q"])))


def comparisons_in(stored: Table) -> list[str]:
    return list(dict.fromkeys(stored.get("comparison", ())))


def describe_findings(tests: Table, comparison: str, level: Level) -> str:
    """A sentence that counts one comparison's findings among `sorted_tests`, and names the strongest."""
    own = take_rows(tests, tests["comparison"] == comparison)
    found, tested = own["label"][own["q"] < FINDING_Q], int((own["q"] >= 0).sum())
    verb = "differs" if len(found) == 1 else "differ"
    line = f"{len(found):,} of {counted(tested, f'tested {level.noun}')} {verb} at q < {FINDING_Q}"
    if level.compared:
        line += f" in the {level.compared} share"
    if not len(found):
        return f"{line}."
    more = f" and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
    return f"{line}: {', '.join(found[:_MOST_NAMED])}{more}."


def _labels(stored: Table, level: Level) -> Column:
    """Each row's gene, or else its name. A site's is its gene with its position, as "ALB M87"."""
    names, genes = stored[level.key], stored.get("gene", [""] * len(stored["q"]))
    labels = []
    for name, gene, protein in zip(names, genes, stored["protein"], strict=True):
        place = name.removeprefix(protein).removeprefix(":")
        label = f"{gene} {place}".strip() if gene else name
        labels.append(label if len(label) <= 40 else label[:39] + "\u2026")
    return text_column(labels)


def _half_widths(stored: Table) -> Column:
    """Half the width of each log2 ratio's 95% interval, by the t distribution that gave its p-value.

    The degrees of freedom are not stored, but follow from t and p. Where t is too near zero or p too small
    to tell them, the median of the other rows serves.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        t, p = np.abs(stored["log2_ratio"] / stored["se"]), stored["p"]
    telling, dof = (t > 1e-3) & (p > 1e-100), np.full(len(p), np.nan)
    dof[telling] = special.stdtridf(p[telling] / 2, -t[telling])
    if (known := dof > 0).any():
        dof[~known & (p >= 0)] = np.median(dof[known])
    return np.asarray(special.stdtrit(dof, 0.975) * stored["se"])
