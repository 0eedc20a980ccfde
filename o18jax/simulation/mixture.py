"""A digest of made-up proteins, mixed from the samples of a label's channels."""

from dataclasses import dataclass, replace

import numpy as np

from o18jax.chemistry.elements import CARBON13
from o18jax.chemistry.label import DEFAULT_LABEL, Label
from o18jax.data.ions import describe_ions
from o18jax.data.labelling import checked_label
from o18jax.data.tables import Column, Table, concatenate_tables, take_rows, text_column
from o18jax.simulation.deamidation import with_measured_forms, with_stray_forms
from o18jax.simulation.sequences import with_sites

_INNER_RESIDUES = np.array(list("AAACDDEEEFFGGGHIILLLLMNNPPQQSSSTTVVVWY"))
_PEPTIDES_PER_PROTEIN = 6
_C_TERMINAL_SHARE, _ABSENT_SHARE = 0.03, 0.02
_SECOND_CHARGE_SHARE = 0.37
_LEAD_SPREAD = 0.35  # how much deuterium's lead differs between peptides, on the log scale
_DIGESTION_SD = 0.08  # log2: of a peptide's ratio around its protein's
OXIDATION_RATIOS = tuple(1 / share - 1 for share in (0.01, 0.02, 0.02, 0.05, 0.05, 0.1, 0.2, 0.5))


@dataclass(frozen=True)
class Mixture:
    ions: int = 3000  # the approximate number of ions
    identified: float = 0.25  # the share of the peptides that the search identifies
    minutes: float = 10.0
    purity: float = 0.95  # of the 18O reagent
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
    enrichment: float = 0.99  # the chance that each heavy atom of a tag is heavy
    culture_purity: float = 1.0  # the labelled share of each culture, with a metabolic label
    conversion: float = 0.1  # the chance that a proline was made from labelled arginine
    deuterium_lead: float = 0.35  # seconds by which each atom makes a typical peptide elute earlier

    @property
    def labelling(self) -> Label:
        return checked_label(self.label)


def realistic(mixture: Mixture) -> Mixture:
    """The mixture with a real digest's faults. Half of its identified ions are under 30 detection limits."""
    return replace(mixture, identified_abundance=2.5, carbon13=0.0109, lysine_slowing=2.0, deamidation=0.12)


def draw_ions(mixture: Mixture, random: np.random.Generator) -> Table:
    """The true ions: the columns of `describe_ions`, with `kind`, `ratio`, `incorporation` and `abundance`.

    An unidentified ion has no protein. An `absent` one is a false identification. A third channel adds
    `medium_ratio`.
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
    sequences = [with_sites(sequence, label, random) for sequence in sequences]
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
    if "medium" in label.channels:
        peptides["medium_ratio"] = random.choice(mixture.ratios, protein.max() + 1)[protein]
    if label.kinds:
        peptides["lead_per_deuterium"] = mixture.deuterium_lead * random.lognormal(0, _LEAD_SPREAD, count)
    real = np.flatnonzero(identified | (kind != "absent"))
    twice = real[(random.random(len(real)) < _SECOND_CHARGE_SHARE) & (lengths[real] > 7)]
    ions = take_rows(peptides, np.concatenate([real, twice]))
    ions["charge"][len(real) :] += np.where(lengths[twice] > 13, -1, 1)
    ions["abundance"][len(real) :] *= random.uniform(0.2, 0.8, len(twice))
    ions["uptake"] = np.zeros(len(ions["rt"]))
    if label.usual.background:
        ions = with_measured_forms(ions, random)
    elif mixture.deamidation and label.exchanging and not label.residues:
        ions = with_stray_forms(ions, mixture.deamidation, random)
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
    if not label.exchanging and not label.usual.background:
        ions["incorporation"] = mixture.purity * one_step
    if label.residues or label.kinds:
        has_site = one_step | ((ions["kind"] == "labelled") & (label.exchanging > 0))
        kind = np.select([ions["kind"] == "absent", has_site], ["absent", "labelled"], "no_site")
        ions["kind"] = text_column(kind)
    return ions


def with_share_change(truth: Table, log2_change: Column, label: Label, random: np.random.Generator) -> Table:
    """The true ions in another sample, where the odds of protein `k`'s shares changed by `log2_change[k]`."""
    changed = with_protein_ratios(truth, log2_change, random)
    change = np.divide if label.readout.counts_light else np.multiply
    return changed | {"ratio": change(truth["ratio"], changed["ratio"])}


def with_protein_ratios(truth: Table, log2_ratio: Column, random: np.random.Generator) -> Table:
    """The true ions in another mixture, where protein number `k` has the ratio `log2_ratio[k]`."""
    protein, peptide = _protein_and_peptide(truth)
    digestion = random.normal(0, _DIGESTION_SD, peptide.max() + 1)[peptide]
    return truth | {"ratio": 2 ** (log2_ratio[protein] + digestion), "rt": truth["rt"] + random.normal(0, 2)}


def with_three_levels(truth: Table, log2_levels: Column, random: np.random.Generator) -> Table:
    """The true ions in another mixture, where the three channels have these levels [channel, protein]."""
    protein, peptide = _protein_and_peptide(truth)
    digestion = random.normal(0, _DIGESTION_SD / np.sqrt(2), (3, peptide.max() + 1))[:, peptide]
    light, medium, heavy = 2 ** (log2_levels[:, protein] + digestion)
    times = truth["rt"] + random.normal(0, 2)
    return truth | {"ratio": heavy / light, "medium_ratio": medium / light, "rt": times}


def _protein_and_peptide(truth: Table) -> tuple[Column, Column]:
    """The number of each ion's protein, and that of its peptide."""
    protein = np.array([int(name[1:] or 0) for name in truth["protein"]])
    return protein, np.unique(truth["sequence"], return_inverse=True)[1]
