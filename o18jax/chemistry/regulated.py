"""The modifications that a cell regulates, so that a peptide with one does not follow its protein's amount.

They are known by mass and residue, since engines name them in many ways or not at all. Masses are Unimod's.
"""

_TOLERANCE = 0.01  # Da
_REGULATED = {
    "phosphate or sulphate": (79.9615, "STYH"),
    "acetyl": (42.0106, "K"),
    "methyl": (14.0157, "KRH"),
    "dimethyl": (28.0313, "KR"),
    "trimethyl": (42.0470, "K"),
    "ubiquitin's GG": (114.0429, "K"),
    "ubiquitin's LRGG": (383.2281, "K"),
    "propionyl": (56.0262, "K"),
    "crotonyl": (68.0262, "K"),
    "butyryl": (70.0419, "K"),
    "lactyl": (72.0211, "K"),
    "malonyl": (86.0004, "K"),
    "hydroxybutyryl": (86.0368, "K"),
    "succinyl": (100.0160, "K"),
    "citrulline": (0.9840, "R"),
    "nitro": (44.9851, "YW"),
    "nitrosyl": (28.9902, "C"),
    "glutathione": (305.0682, "C"),
    "palmitoyl": (238.2297, "CKST"),
    "ADP-ribose": (541.0611, "CDEKRSTY"),
    "hexose": (162.0528, "KNSTW"),
    "HexNAc": (203.0794, "NST"),
}
_LEAST_GLYCAN = 340.0  # Da; two sugars weigh more, and the usual reagents' tags less


def regulated_name(residue: str, mass: float, *, is_placed: bool = True) -> str:
    """The name of the regulated modification that has this mass on this residue, or "" if there is none.

    A large mass counts as a glycan only if it `is_placed` on the residue, since it might be a reagent's tag.
    """
    for name, (known, residues) in _REGULATED.items():
        if residue in residues and abs(mass - known) < _TOLERANCE:
            return name
    return "glycan" if is_placed and residue in "NST" and mass > _LEAST_GLYCAN else ""
