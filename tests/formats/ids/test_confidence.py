import pytest

import o18jax
from tests.formats.ids import dialects
from tests.formats.ids.dialects import Hit, read, table

GOOD, OTHER = Hit("LVNELTEFAK", 2, 60.0, "P1"), Hit("AEFVEVTK", 2, 90.0, "P2")


def scored(column, best_first):
    """300 targets, with a decoy after the 150th and after each from the 250th on."""
    kinds = [decoy for n in range(1, 301) for decoy in [False] + [True] * (n == 150 or n >= 250)]
    rows = zip(kinds, best_first, strict=False)
    return table(
        [
            {"sequence": "LVNELTEFAK", "charge": 2, "rt": n, "protein": "rev_" * decoy + "P1", column: score}
            for n, (decoy, score) in enumerate(rows)
        ][::-1]
    )


@pytest.mark.parametrize(("column", "values"), [("score", range(900, 0, -1)), ("e-value", range(1, 900))])
def test_q_values_come_from_target_decoy_competition(tmp_path, column, values):
    found = read(tmp_path, scored(column, values))
    assert len(found) == 251 and "target-decoy" in found.notes[1]  # 2 decoys in 251, and then 3 in 252
    assert len(read(tmp_path, scored(column, values), max_q=0.001)) == 150


def test_a_target_that_loses_its_spectrum_to_a_decoy_is_dropped(tmp_path):
    rows = [f"AAAK,2,{scan},P1,50" for scan in range(200)] + ["AAAR,2,7,DECOY_P1,60"]
    assert 7 not in read(tmp_path, "\n".join(["sequence,charge,scan,protein,score", *rows]))["scan"]


def with_prophets(probabilities, summaries=""):
    text = dialects.pepxml([GOOD._replace(rt=n + 1) for n in range(len(probabilities))])
    for results in probabilities:
        written = "".join(f'<{name}_result probability="{p}"/>' for name, p in results.items())
        text = text.replace(
            '<search_score name="q-value" value="0.001"/>', f"<analysis_result>{written}</analysis_result>", 1
        )
    return text.replace("<msms_run_summary", summaries + "<msms_run_summary")


def test_the_prophets_cut_is_the_files_own_or_else_computed(tmp_path):
    points = '<error_point error="0.01" min_prob="0.7"/><error_point error="0.05" min_prob="0.3"/>'
    summary = (
        '<peptideprophet_summary><roc_error_data charge="2"><error_point error="0.01" min_prob="0"/>'
        f'</roc_error_data><roc_error_data charge="all">{points}</roc_error_data></peptideprophet_summary>'
    )
    results = [{"peptideprophet": p} for p in (0.999, 0.99, 0.75, 0.4, 0.05)]
    text = with_prophets(results, summary)
    assert (len(read(tmp_path, text)), len(read(tmp_path, text, max_q=0.05))) == (3, 4)
    assert len(read(tmp_path, with_prophets(results))) == 2
    overruled = [{"peptideprophet": 0.999, "interprophet": p} for p in (0.999, 0.001)]
    assert list(read(tmp_path, with_prophets(overruled))["rt"]) == [1]


def test_sages_earlier_name_for_its_q_value(tmp_path):
    text = dialects.sage([GOOD, OTHER._replace(q=0.8)]).replace("spectrum_q", "spectrum_fdr")
    assert len(read(tmp_path, text)) == 1


@pytest.mark.parametrize(
    ("protein", "decoy"),
    [
        ("sp|Q1_REVERSED|A_HUMAN", True),
        ("sp|Q1|A_HUMAN-REVERSED", True),
        ("rev_sp|P04618|REV_HV1H2", True),
        ("sp|P04618|REV_HV1H2", False),
        ("sp|Q9UBZ9|REV1_HUMAN", False),
    ],
)
def test_decoys_are_told_by_name_where_there_is_no_flag(tmp_path, protein, decoy):
    assert len(read(tmp_path, dialects.pepxml([GOOD, OTHER._replace(protein=protein)]))) == 2 - decoy


@pytest.mark.parametrize(
    "write",
    [
        getattr(dialects, name)
        for name in ("sage", "fragpipe", "maxquant", "mztab", "idxml", "mzidentml", "diann")
    ],
)
def test_the_files_flag_wins_over_a_name(tmp_path, write):
    assert list(read(tmp_path, write([GOOD._replace(protein="RANDOM_1")]))["protein"]) == ["RANDOM_1"]


@pytest.mark.parametrize("location", ["file:///C:/data/%C2%B5%20run.mzML", "%C2%B5%20run.mgf"])
def test_a_location_is_a_uri(tmp_path, location):
    assert read(tmp_path, dialects.mzidentml([GOOD]).replace("run.mgf", location))["run"][0] == "\xb5 run"


def test_runs_are_never_pooled_silently(tmp_path, small_run):
    two = dialects.mztab([GOOD, OTHER]).replace("ms_run[1]:", "ms_run[2]:", 1)
    named = two.replace("]-location", "]_location").replace(
        "\nMTD\tpsm", "\nMTD\tms_run[2]_location\tb.raw\nMTD\tpsm"
    )
    assert list(read(tmp_path, named)["run"]) == ["b", "run"]
    assert "several folders" in read(tmp_path, named.replace("b.raw", "/other/run.raw")).notes[1]
    numbered = (
        "file_idx\tscan\tcharge\ttdc q-value\tsequence\tprotein id\n0\t5\t2\t0\tAAK\tP\n1\t5\t2\t0\tGGK\tP\n"
    )
    for text in (two.replace("-location", "-hash"), numbered):
        with pytest.raises(o18jax.InputError, match="2 unnamed runs"):
            o18jax.extract(small_run / "run.mzML", read(tmp_path, text))


@pytest.mark.parametrize("values", [range(900, 0, -1), range(1, 900)], ids=["higher", "lower"])
@pytest.mark.parametrize("header", ["sequence\tcharge\trt\tprotein", "peptidoform\tcharge\trt\tprotein_list"])
def test_the_decoys_tell_which_way_a_score_runs(tmp_path, header, values):
    rows = scored("score", values).partition("\n")[2].replace("\n", "\t\n")
    found = read(tmp_path, f"{header}\tscore\tspectrum_id\n{rows}")
    assert list(found["rt"]) == [*range(252, 251, -1), *range(250, 150, -1), *range(149, -1, -1)]
    assert ("direction" in " ".join(found.notes)) == (values[0] == 1)


def candidates(**columns):
    """A Tide table with two candidates for each of three spectra."""
    return [
        {"scan": scan, "charge": 2, "spectrum precursor m/z": 1, "sequence": letters, "protein id": protein}
        | {name: values[place] for name, values in columns.items()}
        for scan in (1, 2, 3)
        for place, (letters, protein) in enumerate([("AAAK", "BEST(1)"), ("GGGK", "NEXT(1)")])
    ]


@pytest.mark.parametrize("ranks", [(1, 2), (0, 1)])
@pytest.mark.parametrize("name", ["xcorr rank", "combined p-value rank", "res-ev rank", "rank"])
def test_only_the_first_rank_is_kept(tmp_path, name, ranks):
    rows = candidates(**{"sp rank": (2, 1), name: ranks})
    assert list(read(tmp_path, table(rows))["protein"]) == ["BEST"] * 3


def test_without_ranks_the_best_score_wins_its_spectrum(tmp_path):
    rows = candidates(xcorr=(3, 2))
    rows.append(rows[0] | {"scan": 4, "protein id": "decoy_X(1)", "xcorr": 1})
    assert list(read(tmp_path, table(rows))["protein"]) == ["BEST"] * 3
