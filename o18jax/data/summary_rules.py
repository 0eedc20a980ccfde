"""What the user chose for the step from ions to peptides, sites and proteins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from o18jax.data.contexts import ends_its_protein
from o18jax.data.database import Database
from o18jax.data.estimates import IonEstimates
from o18jax.data.exclusions import Exclusions
from o18jax.data.notes import Note
from o18jax.data.settings import check_count
from o18jax.data.status import Status

_WITHOUT_CLEAR_LABEL = (Status.LIGHT_ONLY, Status.LOW_INCORPORATION, Status.IMPRECISE)


@dataclass(frozen=True, kw_only=True)
class SummarySettings:
    """Each field is a keyword in Python and a flag on the command line."""

    fasta: Sequence[Path] = ()
    exclude: Path | None = None
    keep_modified: bool = False
    min_peptides: int = 1

    def __post_init__(self) -> None:
        check_count("min_peptides", self.min_peptides, 1, 1000)
        given = [self.fasta] if isinstance(self.fasta, str | Path) else self.fasta or ()
        object.__setattr__(self, "fasta", tuple(map(Path, given)))
        object.__setattr__(self, "exclude", self.exclude and Path(self.exclude))

    @property
    def inputs(self) -> list[Path]:
        return [*self.fasta, *filter(None, [self.exclude])]


@dataclass(frozen=True)
class SummaryRules:
    """The settings, with their files read."""

    settings: SummarySettings = SummarySettings()
    database: Database | None = None
    exclusions: Exclusions | None = None
    notes: tuple[Note, ...] = ()  # on reading those files

    def marked(self, estimates: IonEstimates) -> IonEstimates:
        """The ions with the statuses that no fit can give: `excluded`, and `c_terminal` for a protein's end.

        An enzyme may label a protein's last peptide if it ends in the right residue, or may not. So that
        peptide counts only where the spectra show its label.
        """
        ions, status = estimates.clusters.ions, estimates["status"].copy()
        if estimates.settings.labelling.exchanging:
            last = ends_its_protein(ions, self.database) & (ions["one_step_sites"] == 0)
            status[last & np.isin(status, _WITHOUT_CLEAR_LABEL)] = str(Status.C_TERMINAL)
        if self.exclusions:
            status[self.exclusions.match(ions)[0]] = str(Status.EXCLUDED)
        if not (changed := status != estimates["status"]).any():
            return estimates
        marks, medium = {"status": status}, estimates.medium_likelihood
        if medium:
            marks["medium_status"] = np.where(changed, status, estimates["medium_status"])
        return replace(
            estimates,
            ions=estimates.ions | marks,
            likelihood=estimates.likelihood.silenced(changed),
            medium_likelihood=medium and medium.silenced(changed),
        )


DEFAULT_RULES = SummaryRules()
