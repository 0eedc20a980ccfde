"""A digest of made-up proteins, mixed from a light and a heavy sample."""

from dataclasses import dataclass, replace

import numpy as np

from o18jax.chemistry.elements import CARBON13
from o18jax.chemistry.label import DEFAULT_LABEL, Label
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.clusters import describe_ions
from o18jax.data.labelling import checked_label
from o18jax.data.tables import Column, Table, concatenate_tables, take_rows, text_column

_INNER_RESIDUES = np.array(list("AAACDDEEEFFGGGHIILLLLMNNPPQQSSSTTVVVWY"))
_PEPTIDES_PER_PROTEIN = 6
_C_TERMINAL_SHARE, _ABSENT_SHARE = 0.03, 0.02
_SECOND_CHARGE_SHARE = 0.37
_ENRICHED_SHARE = 0.5  # this share of the peptides gets an extra site for a one-step label
_DEAMIDATED_DELAY = (6.0, 5.0)  # seconds: mean and deviation
OXIDATION_RATIOS = tuple(1 / share - 1 for share in (0.01, 0.02, 0.02, 0.05, 0.05, 0.1, 0.2, 0.5))


@dataclass(frozen=True)
class Mixture:
    ions: int = 3000  # the approximate number of ions
    identified: float = 0.25  # the share of the peptides that the search identifies
    minutes: float = 10.0
    purity: float = 0.95
    exchange: float = 9.0  # exchange reactions per molecule, for a typical peptide
    slow: float = 0.08  # share of the peptides that exchange four times slower
    ratios: tuple[float, ...] = (0.1, 0.2, 0.5, 1.0, 1.0, 1.0, 2.0, 5.0, 10.0)  # each protein draws one
    abundance: float = 40_000.0  # median height of an ion's isotope peaks together
    label: str = DEFAULT_LABEL
    identified_abundance: float = 10.0  # how many times stronger the identified peptides are than the others
    carbon13: float = CARBON13
    lysine_slowing: float = 1.0  # how many times slower peptides that end in K exchange
    deamidation: float = 0.0  # the typical share of an NG that has deamidated; a tenth of it at any other N
    voltages: tuple[float, ...] = (0.0,)  # of FAIMS, which alternate; each ion passes one of them
    second_peaks: float = 0.0  # the share of the ions that elute, and are identified, a second time
    renamed: float = 0.0  # the share of the matches that are listed under an isomer's name as well
    timed: bool = True  # whether the identifications have times

    @property
    def labelling(self) -> Label:
        return checked_label(self.label)


def realistic(mixture: Mixture) -> Mixture:
    """The mixture with a real digest's faults. Half of its identified ions are under 30 detection limits."""
    return replace(mixture, identified_abundance=2.5, carbon13=0.0109, lysine_slowing=2.0, deamidation=0.12)


def draw_ions(mixture: Mixture, random: np.random.Generator) -> Table:
    """The true ions: the columns of `describe_ions`, with `kind`, `ratio`, `incorporation` and `abundance`.

    An unidentified ion has no protein. An `absent` one is a false identification.
    """
    label = mixture.labelling
    count = max(round(mixture.ions / (1 + 0.8 * _SECOND_CHARGE_SHARE)), 1)
    shares = [1 - _C_TERMINAL_SHARE - _ABSENT_SHARE, _C_TERMINAL_SHARE, _ABSENT_SHARE]
    kind = random.choice(["labelled", "c_terminal", "absent"], count, p=shares)
    protein_ends, tryptic_ends = random.choice(list("AFLS"), count), random.choice(list("KR"), count)
    ends = np.where(kind == "c_terminal", protein_ends, tryptic_ends)
    lengths = np.clip(random.gamma(6, 2.1, count).astype(int), 6, 30)
    inner = np.split(random.choice(_INNER_RESIDUES, lengths.sum()), np.cumsum(lengths)[:-1])
    sequences = [
        "".join(letters).replace("C", "C[Carbamidomethyl]") + end
        for letters, end in zip(inner, ends, strict=True)
    ]
    if label.residues:
        sequences = [_with_sites(sequence, label, random) for sequence in sequences]
    protein = random.integers(0, max(round(count * mixture.identified / _PEPTIDES_PER_PROTEIN), 1), count)
    identified = random.random(count) < mixture.identified
    exchange = mixture.exchange * random.lognormal(0, 0.25, count)
    exchange /= np.where(random.random(count) < mixture.slow, 4, 1)
    exchange /= np.where(ends == "K", mixture.lysine_slowing, 1)
    peptides = {
        "sequence": text_column(sequences),
        "charge": 2 + (lengths > 13) + (lengths > 23),
        "rt": 60 * mixture.minutes * random.uniform(0.03, 0.95, count),
        "protein": text_column(np.where(identified, [f"P{number:05}" for number in protein], "")),
        "kind": text_column(kind),
        "ratio": random.choice(mixture.ratios, protein.max() + 1)[protein],
        "incorporation": -np.expm1(-exchange / 2) * mixture.purity * (kind != "c_terminal"),
        # The stronger peptides are the likelier to be identified.
        "abundance": mixture.abundance
        * random.lognormal(0, 1.3, count)
        * np.where(identified, mixture.identified_abundance, 1)
        * (kind != "absent"),
    }
    real = np.flatnonzero(identified | (kind != "absent"))
    twice = real[(random.random(len(real)) < _SECOND_CHARGE_SHARE) & (lengths[real] > 7)]
    ions = take_rows(peptides, np.concatenate([real, twice]))
    ions["charge"][len(real) :] += np.where(lengths[twice] > 13, -1, 1)
    ions["abundance"][len(real) :] *= random.uniform(0.2, 0.8, len(twice))
    ions["uptake"] = np.zeros(len(ions["rt"]))
    if mixture.deamidation and label.name == DEFAULT_LABEL:
        ions = concatenate_tables([ions, _deamidated_forms(ions, mixture.deamidation, random)])
    if mixture.second_peaks:
        again = take_rows(ions, random.random(len(ions["rt"])) < mixture.second_peaks)
        later, size = random.uniform((25, 0.3), (45, 1.5), (len(again["rt"]), 2)).T
        again |= {"rt": again["rt"] + later, "abundance": again["abundance"] * size}
        ions = concatenate_tables([ions, take_rows(again, again["rt"] < 57 * mixture.minutes)])
    if any(mixture.voltages):
        ions["voltage"] = random.choice(mixture.voltages, len(ions["rt"]))
    given = {name: ions[name] for name in ("sequence", "charge", "rt", "protein")}
    ions |= describe_ions(len(ions["rt"]), label, **given)
    one_step = ions["one_step_sites"] > 0
    if not label.exchanging:
        ions["incorporation"] = mixture.purity * one_step
    if label.residues:
        has_site = one_step | ((ions["kind"] == "labelled") & (label.exchanging > 0))
        kind = np.select([ions["kind"] == "absent", has_site], ["absent", "labelled"], "no_site")
        ions["kind"] = text_column(kind)
    return ions


def _deamidated_forms(ions: Table, usual_share: float, random: np.random.Generator) -> Table:
    """A deamidated form of each ion with an N. Its `uptake` is the share of the heavy form that deamidated in
    the labelling water, and so took up one more oxygen."""
    forms = take_rows(ions, np.array(["N" in sequence for sequence in ions["sequence"]]))
    count, fast = len(forms["rt"]), np.array(["NG" in sequence for sequence in forms["sequence"]], bool)
    places = (sequence.index("NG" if "NG" in sequence else "N") + 1 for sequence in forms["sequence"])
    cuts = zip(forms["sequence"], places, strict=True)
    sequences = (f"{text[:at]}[Deamidated]{text[at:]}" for text, at in cuts)
    share = usual_share * np.where(fast, 1, 0.1) * random.lognormal(0, 0.7, count)
    return forms | {
        "sequence": text_column(sequences),
        "rt": forms["rt"] + random.normal(*_DEAMIDATED_DELAY, count),
        "protein": np.where(share > usual_share / 2, forms["protein"], ""),
        "abundance": forms["abundance"] * share,
        "uptake": random.uniform(0.1, 0.7, count) * (forms["kind"] == "labelled"),
    }


def _with_sites(sequence: str, label: Label, random: np.random.Generator) -> str:
    """The sequence with the light modification on every possible site, and sometimes an extra site."""
    for residue in label.residues:
        if random.random() < _ENRICHED_SHARE:
            sequence = residue.letter + residue.example + sequence
    return label.completed(parse_peptide(sequence)).proforma


def identify(truth: Table, random: np.random.Generator, mixture: Mixture | None = None) -> Table:
    """The list of identifications. Like those of fragment spectra, its times scatter around the apexes."""
    columns = [name for name in ("sequence", "charge", "rt", "protein", "voltage") if name in truth]
    listed: Table = {name: truth[name][truth["protein"] != ""] for name in columns}
    listed["rt"] = np.maximum(random.normal(listed["rt"], 3), 0)
    if mixture and mixture.renamed:
        chosen = (random.random(len(listed["rt"])) < mixture.renamed) & [
            text[:3].isalpha() for text in listed["sequence"]
        ]
        twins = take_rows(listed, chosen)
        twins["sequence"] = text_column(text[1] + text[0] + text[2:] for text in twins["sequence"])
        listed = concatenate_tables([listed, twins])
    if mixture and not mixture.timed:
        del listed["rt"]
    return listed


def with_oxidation(truth: Table, log2_change: Column, random: np.random.Generator) -> Table:
    """The true ions in another sample, where protein `k`'s odds of oxidation changed by `log2_change[k]`."""
    changed = with_protein_ratios(truth, log2_change, random)
    return changed | {"ratio": truth["ratio"] / changed["ratio"]}


def with_protein_ratios(truth: Table, log2_ratio: Column, random: np.random.Generator) -> Table:
    """The true ions in another mixture, where protein number `k` has the ratio `log2_ratio[k]`."""
    protein = np.array([int(name[1:] or 0) for name in truth["protein"]])
    peptide = np.unique(truth["sequence"], return_inverse=True)[1]
    digestion = random.normal(0, 0.08, peptide.max() + 1)[peptide]
    return truth | {"ratio": 2 ** (log2_ratio[protein] + digestion), "rt": truth["rt"] + random.normal(0, 2)}
