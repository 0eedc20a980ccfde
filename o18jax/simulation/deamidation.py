"""The deamidated forms of a digest's peptides."""

import numpy as np

from o18jax.data.tables import Column, Table, concatenate_tables, group_numbers, take_rows, text_column

_STRAY_DELAY = (6.0, 5.0)  # seconds: mean and deviation
_MEASURED_DELAY = (6.0, 25.0)  # seconds: the range, with a gradient that is meant to part the forms
_MEASURED_SHARE = (0.05, 0.4)  # the range of an NG's deamidated share


def with_stray_forms(ions: Table, usual_share: float, random: np.random.Generator) -> Table:
    """The ions, and a deamidated form of each with an N, as a fault of a C-terminal labelling.

    A form's `uptake` is the share of the heavy sample that deamidated in the labelling water, and so took up
    one more oxygen.
    """
    forms, speed = _deamidated(ions)
    share = usual_share * speed * random.lognormal(0, 0.7, len(speed))
    forms |= {
        "rt": forms["rt"] + random.normal(*_STRAY_DELAY, len(speed)),
        "protein": np.where(share > usual_share / 2, forms["protein"], ""),
        "abundance": forms["abundance"] * share,
        "uptake": random.uniform(0.1, 0.7, len(speed)) * (forms["kind"] == "labelled"),
    }
    return concatenate_tables([ions, forms])


def with_measured_forms(ions: Table, random: np.random.Generator) -> Table:
    """The ions, and a deamidated form of each with an N, for an experiment that measures those forms.

    Both forms keep their peptide's exchange. `form_share` is the deamidated form's share of the peptide. Only
    an NG deamidates enough to be identified.
    """
    forms, speed = _deamidated(ions)
    peptide = group_numbers(forms["sequence"])
    share, delay = (random.uniform(*ends, len(speed))[peptide] for ends in (_MEASURED_SHARE, _MEASURED_DELAY))
    share *= speed
    forms |= {
        "rt": forms["rt"] + delay,
        "protein": np.where(speed == 1, forms["protein"], ""),
        "abundance": forms["abundance"] * share / (1 - share),
        "form_share": share,
    }
    return concatenate_tables([ions | {"form_share": np.full(len(ions["rt"]), np.nan)}, forms])


def _deamidated(ions: Table) -> tuple[Table, Column]:
    """The ions with an N, with one N deamidated, and how fast that N deamidates beside an NG."""
    forms = take_rows(ions, np.array(["N" in sequence for sequence in ions["sequence"]]))
    fast = np.array(["NG" in sequence for sequence in forms["sequence"]], bool)
    places = (sequence.index("NG" if "NG" in sequence else "N") + 1 for sequence in forms["sequence"])
    cuts = zip(forms["sequence"], places, strict=True)
    sequences = text_column(f"{text[:at]}[Deamidated]{text[at:]}" for text, at in cuts)
    return forms | {"sequence": sequences}, np.where(fast, 1, 0.1)
