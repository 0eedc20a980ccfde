"""OpenMS FeatureFinderMultiplex as a whole process.

    python -m benchmarks.peers.multiplex RUN [TABLE [LABELS]]

Without a table it only loads the file. `LABELS` is in Multiplex's own notation, and by default that of 18O.
"""

import sys
from pathlib import Path

import pyopenms

_PROTON = 1.007276
_OXYGEN = "[0][4.008491]"


def find_pairs(experiment: pyopenms.MSExperiment, table: Path, labels: str = _OXYGEN) -> None:
    """Writes the light mass and the ratios of each pair or triplet that has all its channels."""
    finder = pyopenms.FeatureFinderMultiplexAlgorithm()
    settings = finder.getParameters()
    settings.setValue("algorithm:labels", labels)
    settings.setValue("algorithm:isotopes_per_peptide", "3:4")
    settings.setValue("algorithm:mz_tolerance", 8.0)
    if labels != _OXYGEN:  # a peptide may have up to three tags
        settings.setValue("algorithm:max_nr_labelled_aas", 2)
    finder.setParameters(settings)
    finder.run(experiment, False)
    count = labels.count("[")
    lines = ["\t".join(["mass", "charge", "rt", "ratio", "medium_ratio"][: count + 2])]
    for pair in finder.getConsensusMap():
        if len(channels := sorted(pair.getFeatureList(), key=lambda channel: channel.getMapIndex())) == count:
            light, *heavier = channels
            mass = (light.getMZ() - _PROTON) * pair.getCharge()
            ratios = [channel.getIntensity() / light.getIntensity() for channel in reversed(heavier)]
            lines.append("\t".join(map(str, [mass, pair.getCharge(), light.getRT(), *ratios])))
    table.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    loaded = pyopenms.MSExperiment()
    pyopenms.MzMLFile().load(sys.argv[1], loaded)
    if sys.argv[2:]:
        find_pairs(loaded, Path(sys.argv[2]), *sys.argv[3:])
