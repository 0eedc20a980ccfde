"""The identifications that a search engine would give for a simulated run."""

import numpy as np

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.tables import Table, concatenate_tables, take_rows, text_column
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.tagged_peaks import channel_amounts, channel_leads

_PLAIN = Mixture()
_SECOND_FORM_CHANCE = 0.6  # that a channel as strong as the strongest is identified too


def identify(truth: Table, random: np.random.Generator, mixture: Mixture = _PLAIN) -> Table:
    """The list of identifications. Like those of fragment spectra, its times scatter around the apexes."""
    found = take_rows(truth, truth["protein"] != "")
    if mixture.labelling.kinds or mixture.labelling.usual.background:
        found = _in_channels(found, mixture, random)
    listed: Table = {
        name: found[name] for name in ("sequence", "charge", "rt", "protein", "voltage") if name in found
    }
    listed["rt"] = np.maximum(random.normal(listed["rt"], 3), 0)
    if mixture.renamed:
        chosen = (random.random(len(listed["rt"])) < mixture.renamed) & [
            text[_first_residue(text) :][:3].isalpha() for text in listed["sequence"]
        ]
        twins = take_rows(listed, chosen)
        twins["sequence"] = text_column(map(_isomer, twins["sequence"]))
        listed = concatenate_tables([listed, twins])
    if not mixture.timed:
        del listed["rt"]
    return listed


def _in_channels(ions: Table, mixture: Mixture, random: np.random.Generator) -> Table:
    """A match for each ion's strongest channel and for some others, with the label written on it."""
    label, amounts = mixture.labelling, channel_amounts(ions | {"abundance": np.ones(len(ions["rt"]))})
    relative = amounts / amounts.max(axis=1, keepdims=True)
    chosen = random.random(amounts.shape) < _SECOND_FORM_CHANCE * relative
    chosen[np.arange(len(chosen)), (relative * random.lognormal(0, 0.2, amounts.shape)).argmax(axis=1)] = True
    row, channel = np.nonzero(chosen)
    matches = take_rows(ions, row)
    if label.kinds:
        matches["rt"] = matches["rt"] - channel_leads(ions, mixture)[row, channel]
    forms = map(label.in_channel, map(parse_peptide, matches["sequence"]), channel.tolist())
    # A protein's own C-terminus was not cleaved, and so has not exchanged.
    written = (
        form.proforma + f"-[{form.label_mass:+.4f}]" * bool(form.label_mass and exchanged)
        for form, exchanged in zip(forms, matches["incorporation"] > 0, strict=True)
    )
    return matches | {"sequence": text_column(written)}


def _first_residue(sequence: str) -> int:
    return sequence.index("]-") + 2 if sequence.startswith("[") else 0


def _isomer(sequence: str) -> str:
    """The sequence with its first two residues swapped."""
    first = _first_residue(sequence)
    return sequence[:first] + sequence[first + 1] + sequence[first] + sequence[first + 2 :]
