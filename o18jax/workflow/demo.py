"""The command `demo`, which simulates a run, quantifies it, and compares the results with the truth."""

from pathlib import Path

from o18jax.data.notes import Note
from o18jax.data.settings import ExtractSettings, FitSettings
from o18jax.formats.output.record import Fingerprint, has_content
from o18jax.progress import announce
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.runs import simulate_run
from o18jax.workflow.claims import claim_for_runs, is_from_earlier_release
from o18jax.workflow.closing_summary import describe_results
from o18jax.workflow.config import Config
from o18jax.workflow.evaluating import describe_truth
from o18jax.workflow.outputs import USUAL_OUTPUTS
from o18jax.workflow.pipeline import quantify_runs, save_results
from o18jax.workflow.simulating import RUN_FILES, SIMULATION, simulation_files, write_simulated
from o18jax.workflow.spectra_reader import SpectraReader
from o18jax.workflow.summary_file import write_closing_files


def demo_job(path: Path, force: bool) -> list[Note]:
    run, ids, truth = (path / name for name in RUN_FILES)
    config = Config.of("quantify", None, ExtractSettings(), FitSettings(), runs=[run], ids=[ids])
    with claim_for_runs(path, USUAL_OUTPUTS, FitSettings(), (), force) as folder:
        announce("Simulating a run")
        with simulation_files(path, RUN_FILES, force) as stage:
            # An earlier release's demo is known by its spectra, so those are simulated as it did.
            is_earlier = is_from_earlier_release(folder)
            write_simulated(
                stage, simulate_run(Mixture(), Instrument(exact_masses=not is_earlier), 0), *RUN_FILES
            )
            if is_earlier and has_content(run, Fingerprint.of(stage(run.name))):
                folder.presume_written([ids.name, truth.name], SIMULATION)
        with SpectraReader([run], spots=False) as reader:
            save_results(
                quantify_runs(reader, [ids], ExtractSettings(), FitSettings()), folder, USUAL_OUTPUTS
            )
        *notes, last = describe_results(folder, USUAL_OUTPUTS)
        notes += write_closing_files(folder, config, notes)
    return [*notes, Note(describe_truth(path, truth)), last]
