"""OpenMS FeatureFinderMultiplex as a whole process: `python -m benchmarks.peers.multiplex RUN [TABLE]`.

Without a table it only loads the file.
"""

import sys
from pathlib import Path

import pyopenms


def find_pairs(experiment: pyopenms.MSExperiment, table: Path) -> None:
    finder = pyopenms.FeatureFinderMultiplexAlgorithm()
    settings = finder.getParameters()
    settings.setValue("algorithm:labels", "[0][4.008491]")
    settings.setValue("algorithm:isotopes_per_peptide", "3:4")
    settings.setValue("algorithm:mz_tolerance", 8.0)
    finder.setParameters(settings)
    finder.run(experiment, False)
    lines = ["mass\tcharge\trt\tratio"]
    for pair in finder.getConsensusMap():
        if len(channels := sorted(pair.getFeatureList(), key=lambda channel: channel.getMapIndex())) == 2:
            light, heavy = channels
            mass = (light.getMZ() - 1.007276) * pair.getCharge()
            ratio = heavy.getIntensity() / light.getIntensity()
            lines.append(f"{mass}\t{pair.getCharge()}\t{light.getRT()}\t{ratio}")
    table.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    loaded = pyopenms.MSExperiment()
    pyopenms.MzMLFile().load(sys.argv[1], loaded)
    if sys.argv[2:]:
        find_pairs(loaded, Path(sys.argv[2]))
