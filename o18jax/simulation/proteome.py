"""The made-up proteins from which a simulated digest's peptides could have come."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.data.database import Protein
from o18jax.data.ions import describe_ions
from o18jax.data.sequences import unmodified
from o18jax.data.site_evidence import site_positions
from o18jax.data.tables import Column, Table, concatenate_tables, take_rows, text_column

_SPACER_RESIDUES = list("ADEFGHLQVY")  # none of them can be a site, or complete a sequon
_MISSED_SHARE = 0.25  # of the peptides with a site


class Proteome(NamedTuple):
    proteins: list[Protein]
    starts: dict[str, int]  # by the peptide's sequence, from 1
    spacers: dict[str, str]  # by the peptide's sequence: the short peptide after it, which is not identified

    def sites(self, ions: Table, label: Label) -> list[list[tuple[str, int]]]:
        """The protein and position of each ion's one-step sites. An unidentified ion has none."""
        return [
            [(protein, self.starts[text] + at - 1) for at in site_positions(text, count, label)]
            if protein
            else []
            for text, count, protein in zip(
                ions["sequence"], ions["one_step_sites"], ions["protein"], strict=True
            )
        ]


def assemble(ions: Table, random: np.random.Generator) -> Proteome:
    """Strings each protein's peptides together, with a spacer after each.

    The deamidated forms are skipped.
    """
    found = Proteome([], {}, {})
    for name in sorted(set(ions["protein"]) - {""}):
        letters, sequences = "MK", dict.fromkeys(ions["sequence"][ions["protein"] == name])
        for sequence in sorted(sequences, key=lambda text: not text.endswith(("K", "R"))):
            if (plain := unmodified(sequence)) not in letters:
                found.spacers[sequence] = "".join(random.choice(_SPACER_RESIDUES, 3)) + "K"
                letters += plain + found.spacers[sequence]
            found.starts[sequence] = letters.index(plain) + 1
        if not plain.endswith(("K", "R")):
            letters = letters[: letters.index(plain) + len(plain)]
        header = f"{name} Simulated protein {int(name[1:])} OS=None GN=GENE{int(name[1:])}"
        found.proteins.append(Protein(header, letters))
    return found


def with_missed_cleavages(
    ions: Table, proteome: Proteome, label: Label, random: np.random.Generator
) -> Table:
    """The ions, and for some with a site also the longer peptide that includes the next spacer."""
    cleaved = np.array([text in proteome.spacers and text[-1] in "KR" for text in ions["sequence"]], bool)
    chosen = cleaved & (ions["one_step_sites"] > 0) & (random.random(len(cleaved)) < _MISSED_SHARE)
    longer = take_rows(ions, chosen & (ions["protein"] != ""))
    sequences = text_column(text + proteome.spacers[text] for text in longer["sequence"])
    proteome.starts.update(zip(sequences, map(proteome.starts.__getitem__, longer["sequence"]), strict=True))
    times: Column = random.uniform(ions["rt"].min(), ions["rt"].max(), len(sequences))
    given = {"sequence": sequences, "charge": longer["charge"] + 1, "rt": times, "protein": longer["protein"]}
    longer |= describe_ions(len(sequences), label, **given) | {"abundance": longer["abundance"] / 2}
    return concatenate_tables([ions, longer])
