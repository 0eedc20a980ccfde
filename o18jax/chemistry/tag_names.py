"""The common tags as modifications: what search engines call each form, and where it sits."""

from typing import NamedTuple

_AMINES = "K^"


class TagForm(NamedTuple):
    name: str  # in Unimod, or a ProForma formula
    sites: str  # residues, with ^ for the N-terminus
    aliases: tuple[str, ...] = ()  # in lower case: MaxQuant's names, and PSI-MOD's accessions


def _on_amines(name: str, maxquant: str, *others: str) -> TagForm:
    return TagForm(name, _AMINES, (maxquant.format("lys"), maxquant.format("nter"), *others))


TAG_FORMS = (
    TagForm("Label:2H(4)", "K", ("lys4",)),
    TagForm("Label:13C(6)", "KR", ("lys6", "arg6", "mod:01331", "mod:01334")),
    TagForm("Label:13C(6)15N(2)", "K", ("lys8", "mod:00582")),
    TagForm("Label:13C(6)15N(4)", "R", ("arg10", "mod:00587")),
    TagForm("Label:13C(5)", "P", ("pro5",)),
    TagForm("Label:13C(5)15N(1)", "P", ("pro6",)),
    _on_amines("Dimethyl", "dimeth{}0", "mod:00429"),
    _on_amines("Formula:C2H2[2H2]", "dimeth{}2"),
    TagForm("Formula:[13C2]H4", _AMINES),
    _on_amines("Dimethyl:2H(4)", "dimeth{}4", "mod:00552"),
    _on_amines("Dimethyl:2H(4)13C(2)", "dimeth{}6"),
    _on_amines("Dimethyl:2H(6)13C(2)", "dimeth{}8"),
    _on_amines("mTRAQ", "mtraq-{}0"),
    _on_amines("mTRAQ:13C(3)15N(1)", "mtraq-{}4"),
    _on_amines("mTRAQ:13C(6)15N(2)", "mtraq-{}8"),
    _on_amines("ICPL", "icpl-{}0"),
    _on_amines("ICPL:2H(4)", "icpl-{}4"),
    _on_amines("ICPL:13C(6)", "icpl-{}6"),
    _on_amines("ICPL:13C(6)2H(4)", "icpl-{}10"),
)
TAG_ALIASES = {alias: form.name for form in TAG_FORMS for alias in form.aliases}
