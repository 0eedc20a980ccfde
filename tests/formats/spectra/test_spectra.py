import base64
import gzip
import re
import subprocess
import sys
import zlib

import numpy as np
import pyopenms
import pytest

from o18jax import InputError, extract
from o18jax.formats.spectra.survey import read_survey
from tests.support import ROOT

MZ, HEIGHT = np.array([500.2513, 500.7529, 501.2544]), np.array([1e5, 6e4, 2e4])


def spectrum(time, mz=MZ, height=HEIGHT, level=1, scan_filter=None, window=None):
    made = pyopenms.MSSpectrum()
    made.set_peaks((np.array(mz, float), np.array(height, float)))
    made.setRT(time)
    made.setMSLevel(level)
    made.setNativeID(f"scan={time:.0f}")
    if window:
        settings, declared = made.getInstrumentSettings(), pyopenms.ScanWindow()
        declared.begin, declared.end = window
        settings.setScanWindows([declared])
        made.setInstrumentSettings(settings)
    if scan_filter:
        made.setMetaValue("filter string", scan_filter)
    return made


def store(path, spectra, file=None):
    experiment = pyopenms.MSExperiment()
    experiment.setSpectra(spectra)
    (file or pyopenms.MzMLFile()).store(str(path), experiment)
    return path


def writer(kind):
    file = pyopenms.MzXMLFile() if kind == "mzXML" else pyopenms.MzMLFile()
    options = file.getOptions()
    options.setWriteIndex(kind != "not indexed")
    options.setCompression(kind == "zlib")
    if kind == "numpress":
        config = pyopenms.NumpressConfig()
        config.setCompression("linear")
        options.setNumpressConfigurationMassTime(config)
    file.setOptions(options)
    return file


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", ["mzML", "mzXML", "not indexed", "zlib", "numpress"])
def test_every_encoding_gives_the_same_run(tmp_path, kind, pack):
    path = store(
        tmp_path / ("a.mzXML" if kind == "mzXML" else "a.mzML"), [spectrum(1), spectrum(2)], writer(kind)
    )
    (tmp_path / "run.dat").write_bytes(pack(path.read_bytes()))
    run = read_survey(tmp_path / "run.dat", spots=False)
    np.testing.assert_allclose(
        [run.peaks.group(1)[name] for name in ("mz", "height")], [MZ, HEIGHT], rtol=1e-7
    )


def test_only_usable_survey_spectra_are_kept_in_time_order(tmp_path):
    spectra = [
        spectrum(9, [*MZ[::-1], 700], [*HEIGHT[::-1], 0]),
        spectrum(2, level=2),
        spectrum(3, [], []),
        spectrum(4, scan_filter="ITMS + c NSI Full ms"),
        spectrum(5, scan_filter="FTMS + c NSI cv=-45.00 Full ms"),
    ]
    run = read_survey(store(tmp_path / "run.mzML", spectra), spots=False)
    assert (run.time.tolist(), run.voltage.tolist(), run.scan_times[2]) == ([5, 9], [-45, 0], 2)
    np.testing.assert_array_equal(run.peaks.group(1)["mz"], MZ)


def test_scan_windows_come_from_the_list_or_the_filter(tmp_path):
    boxes = "FTMS + p NSI SIM msx ms [499.00-502.00, 600.00-650.00]"
    spectra = [spectrum(3 * n, window=(400.0, 1600.0)) for n in range(6)]
    spectra += [spectrum(3 * n + 1, scan_filter=boxes, window=(499.0, 650.0)) for n in range(6)]
    spectra += [spectrum(3 * n + 2, window=(490.0 - n, 510.0)) for n in range(6)]  # each another window
    run = read_survey(store(tmp_path / "run.mzML", spectra), spots=False)
    covered = [stream.covers(np.array([450, 500, 550, 620])).tolist() for stream in run.streams()]
    assert covered == [[True] * 4, [False, True, False, True]]
    assert "run.mzML: left out 6 spectra (SIM" in str(run.notes[0])


def test_ranges_that_follow_the_peaks_are_no_windows(tmp_path):
    spectra = [spectrum(n, window=(300.0 + n * (n % 3 == 0), 1500.0)) for n in range(30)]
    [stream] = read_survey(store(tmp_path / "run.mzML", spectra), spots=False).streams()
    assert len(stream) == 30


def test_waters_high_energy_scans_are_left_out(tmp_path):
    spectra = [spectrum(n) for n in range(12)]
    for n, made in enumerate(spectra):
        made.setNativeID(f"function={1 + n % 2} process=0 scan={1 + n // 2}")
    run = read_survey(store(tmp_path / "run.mzML", spectra), spots=False)
    assert run.time.tolist() == [0, 2, 4, 6, 8, 10] and run.native_times["function=2 process=0 scan=3"] == 5


def with_heights_as(text, kind, accession):
    array = base64.b64encode(zlib.compress(HEIGHT.astype(kind).tobytes())).decode()
    start = text.index("<binaryDataArray ", text.index("</binaryDataArray>"))
    rest = re.sub("<binary>[^<]*", "<binary>" + array, text[start:], count=1)
    return text[:start] + re.sub('MS:1000521" name="[^"]*', f'{accession}" name="integer', rest, count=1)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: with_heights_as(text, "<i4", "MS:1000519"),
        lambda text: with_heights_as(text, "<i8", "MS:1000522"),
        lambda text: text.replace("MS:1000574", "MS:1003088"),
        lambda text: re.sub(r'(accession="[^"]*") name="[^"]*"', r"\1", text),
        lambda text: re.sub(r'(accession="[^"]*") name="[^"]*"', r'\1 name=""', text),
    ],
)
def test_sound_files_that_openms_cannot_read_are_read(tmp_path, rewrite):
    path = store(tmp_path / "run.mzML", [spectrum(90)], writer("zlib"))
    path.write_text(rewrite(path.read_text()))
    run = read_survey(path, spots=False)
    np.testing.assert_allclose([*run.peaks.rows.values(), run.time.repeat(3)], [MZ, HEIGHT, [90] * 3])


def profile(width):
    mz = np.arange(495, 507, width / 3)
    return mz, np.exp(-(((mz[:, None] - MZ) / width) ** 2) / 2) @ HEIGHT


def test_a_profile_is_centroided_without_its_flag(tmp_path):
    peaks = read_survey(store(tmp_path / "run.mzML", [spectrum(1, *profile(0.005))]), spots=False).peaks.rows
    np.testing.assert_allclose(peaks["mz"], MZ, rtol=1e-6)
    np.testing.assert_allclose(peaks["height"], HEIGHT, rtol=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((1, MZ, HEIGHT, 2), "no MS1"), ((1, *profile(0.4)), "resolution"), ((-1,), "--replicates")],
)
def test_unusable_runs_are_refused_with_their_cause(tmp_path, arguments, cause):
    with pytest.raises(InputError, match=cause):
        read_survey(store(tmp_path / "run.mzML", [spectrum(*arguments)]), spots=False)


def bomb(text):
    array = base64.b64encode(zlib.compress(bytes(300 << 20))).decode()
    return re.sub("<binary>[^<]*", "<binary>" + array, text, count=1)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (
            lambda text: text.replace('defaultArrayLength="3"', 'defaultArrayLength="2000000000"'),
            "declares 2,000",
        ),
        (lambda text: text.replace("<binary>", "<a>" * 1000 + "<binary>"), "nested"),
        (lambda text: text.replace("?>", '?><!DOCTYPE x [<!ENTITY a "b">]>', 1), "entities"),
        (bomb, "bomb"),
        (lambda text: text.replace("MS:1000574", "MS:1003090"), "linear prediction, which is not supported"),
        (lambda text: re.sub("<binary>....", "<binary>AAAA", text), "'scan=1' has a damaged array"),
        (lambda text: text.replace(' defaultArrayLength="3"', ""), "declares .*peaks|defaultArrayLength"),
        (lambda text: text.replace("<binaryDataArrayList", "<other", 1), "damaged"),
    ],
)
def test_damaged_and_hostile_files_are_refused(tmp_path, spoil, cause):
    path = store(tmp_path / "run.mzML", [spectrum(1)], writer("zlib"))
    path.write_text(spoil(path.read_text()))
    with pytest.raises(InputError, match=cause) as refusal:
        read_survey(path, spots=False)
    assert ".cpp" not in str(refusal.value)


@pytest.mark.parametrize("kind", ["mzML", "mzXML"])
@pytest.mark.parametrize("error", [RuntimeError, IndexError])
def test_an_exception_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch, kind, error):
    def faulty(*_):
        raise error("ours")

    monkeypatch.setattr("o18jax.formats.spectra.centroid.looks_like_profile", faulty)
    with pytest.raises(error, match=r"^ours$") as raised:
        read_survey(store(tmp_path / f"run.{kind}", [spectrum(1), spectrum(2)], writer(kind)), spots=False)
    assert raised.traceback[-1].name == "faulty"


def test_only_the_reader_loads_pyopenms_and_it_loads_no_jax():
    script = (
        "import sys, o18jax.formats.spectra.guard, o18jax.formats.spectra.dotnet\n"
        "assert 'pyopenms' not in sys.modules\n"
        "import o18jax.formats.spectra.survey\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_a_thermo_file_says_what_it_needs(tmp_path, monkeypatch):
    (tmp_path / "run.raw").write_bytes(b"\x01\xa1" + "Finnigan".encode("utf-16-le") + bytes(100))
    monkeypatch.setenv("DOTNET_ROOT", str(tmp_path))
    needs = "dotnet-runtime=8" if hasattr(pyopenms, "ThermoRawFile") else "pyopenms 3.6"
    with pytest.raises(InputError, match=needs):
        extract(tmp_path / "run.raw")


def test_a_vendor_file_names_a_converter(tmp_path):
    (tmp_path / "run.raw").write_bytes(b"\x01\xa1F\0i\0n\0")
    with pytest.raises(InputError, match="msconvert"):
        read_survey(tmp_path / "run.raw", spots=False)


def test_a_crash_of_the_parser_is_an_error_of_ours(tmp_path, monkeypatch):
    (tmp_path / "pyopenms.py").write_text("import os; os.abort()")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="crashed"):
        extract(store(tmp_path / "run.mzML", [spectrum(1)]))
