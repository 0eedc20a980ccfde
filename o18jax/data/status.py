"""Whether a ratio can be trusted, and if not, why."""

from enum import StrEnum


class Status(StrEnum):
    OK = "ok"
    NOT_FOUND = "not_found"
    LIGHT_ONLY = "light_only"
    HEAVY_ONLY = "heavy_only"
    C_TERMINAL = "c_terminal"
    NO_SITE = "no_site"
    LOW_INCORPORATION = "low_incorporation"
    POOR_FIT = "poor_fit"
    IMPRECISE = "imprecise"
    NOT_CONVERGED = "not_converged"
    EXCLUDED = "excluded"
    FEW_PEPTIDES = "few_peptides"


MEANINGS = {
    Status.OK: "The ratio can be trusted.",
    Status.NOT_FOUND: "No isotope cluster at this mass and time: too weak, or a false identification.",
    Status.LIGHT_ONLY: "No heavy form was detected. The ratio is below ratio_high.",
    Status.HEAVY_ONLY: "No light form was detected. The ratio is above ratio_low.",
    Status.C_TERMINAL: "The enzyme cannot label this C-terminus, so both samples look light.",
    Status.NO_SITE: "The peptide has no site for this label.",
    Status.LOW_INCORPORATION: "Too few of the heavy sample's sites hold 18O to tell it apart.",
    Status.POOR_FIT: "The peaks do not have this peptide's pattern. Another ion probably overlaps.",
    Status.IMPRECISE: "The interval is too wide to be of use.",
    Status.NOT_CONVERGED: "The optimiser or the sampler did not settle.",
    Status.EXCLUDED: "It is on the list of exclusions, and counts nowhere.",
    Status.FEW_PEPTIDES: "The protein has fewer quantified peptides than were asked for.",
}
