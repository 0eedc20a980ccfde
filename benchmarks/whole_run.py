"""Whole processes on a 90-minute run of 50,000 ions, 20,000 identified, beside OpenMS."""

import compileall
import tempfile
from functools import partial
from pathlib import Path

import o18jax
from benchmarks.harness import command, in_turns, measure, outside_kernels, show
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.workflow.simulating import write_run


def with_fragments(source: Path, target: Path, size: float = 1e9) -> None:
    """Copies an mzML, with each spectrum repeated as MS2 until the file has about this size."""
    head, *spectra = source.read_text("latin-1").partition("</spectrumList>")[0].split("<spectrum ")
    with target.open("w", encoding="latin-1") as file:
        file.write('<?xml version="1.0" encoding="ISO-8859-1"?>\n' + head[head.index("<mzML") :])
        for spectrum in spectra:
            fragment = spectrum.replace('name="ms level" value="1"', 'name="ms level" value="2"')
            copies = round(size / source.stat().st_size) - 1
            file.write(
                "<spectrum " + spectrum + ("<spectrum " + fragment.replace('id="scan', 'id="copy')) * copies
            )
        file.write("</spectrumList></run></mzML>\n")


def study(folder: Path) -> list[dict[str, object]]:
    compileall.compile_dir(Path(o18jax.__file__).parent, quiet=1)  # as pip does, unless it only links to it
    run, fragments, tenth = folder / "run.mzML", folder / "fragments.mzML", folder / "tenth"
    write_run(folder, Mixture(ions=50_000, identified=0.4, minutes=90), 0, Instrument())
    write_run(tenth, Mixture(ions=5000, identified=0.4, minutes=9), 0, Instrument())
    with_fragments(run, fragments)
    quantify, ids = partial(command, "quantify", "-o", folder / "results"), ("--ids", folder / "ids.tsv")
    openms = partial(measure, "-m", "benchmarks.peers.multiplex", run)
    usages = in_turns(
        {
            "quantify": partial(quantify, run, *ids),
            "FeatureFinderMultiplex": partial(openms, folder / "pairs.tsv"),
            "quantify without --ids": partial(quantify, run),
            "pyopenms load": openms,
            "quantify, 1 GB with MS2": partial(quantify, fragments, *ids),
            "quantify, a tenth the size": partial(quantify, tenth / "run.mzML", "--ids", tenth / "ids.tsv"),
            "--help": partial(command, "--help"),
        }
    )
    cold = {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    usages["demo, first run"] = command("demo", "-o", folder / "demo", environment=cold)
    outside = {
        job: outside_kernels("quantify", run, *flags, "-o", folder / "results")
        for job, flags in (("quantify", ids), ("quantify without --ids", ()))
    }
    peers = {"of Multiplex's time": "FeatureFinderMultiplex", "of the load's time": "pyopenms load"}
    return [
        {"job": job}
        | usage._asdict()
        | {heading: usage.seconds / usages[peer].seconds for heading, peer in peers.items()}
        | {"outside kernels": outside.get(job)}
        for job, usage in usages.items()
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        show("Whole processes", study(Path(name)))
