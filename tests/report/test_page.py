"""The page in a browser."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from o18jax.formats.hdf5 import open_store
from o18jax.report import payload
from o18jax.report.page import render
from o18jax.workflow.reporting import overview_of
from tests.report.made_up import (
    DOF,
    MARKUP,
    comparison,
    ions,
    single_run,
    study,
    with_interval,
    write_results,
)
from tests.support import ROOT


def rows(page, section):
    """The rows that a section's table shows, each as a dict by the columns' titles."""
    titles, *cells = page.eval_on_selector_all(
        f"{section} tr", "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    )
    return [dict(zip(titles, row, strict=True)) for row in cells]


def found(page, section, text):
    page.fill(f"{section} input", text)
    return [next(iter(row.values())) for row in rows(page, section)]


def forest(page, part):
    """The lines of a forest plot in the dialog: by label, the value and the marks."""
    texts = "line => [...line.querySelectorAll('.label, .value, .mark')].map(part => part.textContent)"
    lines = page.eval_on_selector_all(f"#evidence {part} .entry", f"lines => lines.map({texts})")
    return [(label, value, marks) for label, *marks, value in lines]


def test_the_findings_come_first_with_a_table_and_a_volcano_for_each_comparison(cohort, open_report):
    page = open_report(cohort)
    assert page.locator(".answer").first.locator("p").all_inner_texts() == [
        "treated/control: 2 of 30 tested proteins differ at q < 0.05: GENE1, GENE0.",
        "other/control: 2 of 30 tested proteins differ at q < 0.05: GENE11, GENE10.",
    ]
    first, second, *others = rows(page, "#comparison-1")
    low, high = 2 ** np.array(stats.t.interval(0.95, DOF, 1, 0.1))
    assert (first["Gene"], first["Fold change"]) == ("GENE1", "0.333")
    assert (second["Protein"], second["95% interval"]) == ("P00", f"{low:.2f} to {high:.2f}")
    q = [float(row["q"]) for row in (first, second, *others)]
    assert q == sorted(q)
    for section, genes in (("#comparison-1", ["GENE1", "GENE0"]), ("#comparison-2", ["GENE11", "GENE10"])):
        assert page.locator(f"{section} circle").count() == 30
        assert page.locator(f"{section} .volcano .label").all_text_contents() == genes
    page.locator("#comparison-2 circle.finding").last.click()
    assert page.inner_text("#evidence h2") == "GENE11 · P11"


def test_a_table_sorts_both_ways_and_more_rows_take_the_focus(cohort, open_report):
    page = open_report(cohort)
    for expected in ("P01", "P00"):
        page.click("#comparison-1 th >> text=Fold change")
        assert rows(page, "#comparison-1")[0]["Protein"] == expected
    page.press("#comparison-1 .more", "Enter")
    assert page.evaluate("document.activeElement.closest('tr').sectionRowIndex") == 10
    assert len(rows(page, "#comparison-1")) == 30


def test_samples_are_shown_by_condition_with_swaps_turned_back(cohort, open_report):
    page = open_report(cohort)
    page.click("#comparison-1 button >> text=P00")
    samples = forest(page, ".samples")
    assert page.locator(".samples h4").all_inner_texts() == ["treated/control"]
    assert [value for _, value, _ in samples] == ["2.00 (1.82 to 2.20)"] * 6
    assert [name for name, _, marks in samples if "swap turned back" in marks] == ["mix2", "mix4", "mix6"]
    page.select_option("#evidence select", "mix2")
    assert "heavy/light is control/treated" in page.inner_text(".peptides h3")
    whole, *peptides = forest(page, ".peptides")
    assert whole[1].startswith("0.500") and [
        own[0] for own in peptides if "probably discounted" in own[2]
    ] == ["DISAGREESK"]


def test_failed_and_bad_runs_come_first_and_no_headline_on_them_is_green(cohort, open_report):
    page = open_report(cohort)
    assert "2 of 7 runs need a look" in page.inner_text(".answer.bad")
    assert "The labelling was poor in 1 run. See mix5" in " ".join(page.inner_text(".answers").split())
    failed, bad, *_ = rows(page, "#runs")
    assert (failed["Status"], failed["Warnings"]) == ("failed", "mix7.mzML is cut short")
    wanted = {
        "Run": "mix5",
        "Ions ok": "20%",
        "Signal": "2.0e6",
        "Incorporation": "0.41",
        "Alignment sd (s)": "1.5",
    }
    assert wanted.items() <= bad.items()
    page.click("#runs th >> text=Ions ok")
    assert [row["Run"] for row in rows(page, "#runs")] == [f"mix{number}" for number in "5623147"]


@pytest.mark.parametrize("width", [1200, 375])
def test_peptides_are_marked_and_each_line_is_in_view(single, open_report, width):
    page = open_report(single)
    page.set_viewport_size({"width": width, "height": 800})
    page.click("#proteins button >> text=P00")
    lines = forest(page, ".peptides")
    assert {name: marks for name, _, marks in lines if marks} == {
        "DISAGREESK": ["probably discounted"],
        "SHAREDK": ["shared"],
        "LEFTAWAYK": ["excluded"],
        "TRANSFERREDK": ["transferred"],
        "SAMEPEAK": ["same peak as another"],
    }
    assert ("THEEND", "c_terminal", []) in lines and (
        "SLAWLYK",
        "2.20 (2.00 to 2.42), low_incorporation",
        [],
    ) in lines
    assert page.locator(".peptides .scale span").first.inner_text() == "1/4"  # and not 1/1024, for THEEND
    hidden = page.eval_on_selector_all(
        "#evidence :is(.name, .value, .point)",
        "all => all.filter(one => one.scrollWidth > one.clientWidth || one.getBoundingClientRect().right "
        "> innerWidth)",
    )
    assert not hidden and page.locator("#evidence .point").count() == len(lines) - 1
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_an_ion_has_an_intensity_axis_and_a_row_for_each_elution_peak(single, open_report):
    page, estimates = open_report(single), ions()
    page.click("#proteins button >> text=P01")
    named = [text.partition(":")[0] for text in page.locator(".ions summary").all_inner_texts()]
    assert {text.replace(", charge 2", "") for text in named} == {
        "SHAREDK",
        "WIDEK at 370 s",
        "WIDEK at 400 s",
    }
    drawn = page.locator(".ions details[open]").first
    elution = estimates.clusters.elution.group(int(re.search(r"cluster (\d+)", drawn.inner_text())[1]))
    top = float(drawn.locator("svg").first.locator(".height").last.text_content())
    assert top == pytest.approx(max(elution["light"].max(), elution["heavy"].max()), rel=0.05)
    assert drawn.locator("polyline").count() == 2 and drawn.locator("circle").count() >= 4


def test_search_finds_statuses_and_plain_letters_and_markup_stays_text(single, open_report):
    page = open_report(single)
    assert found(page, "#proteins", "imprecise") == ["P01"]  # of which just one ion is imprecise
    assert found(page, "#proteins", "alsmagreesk") == ["P00"]
    assert found(page, "#proteins", "sharedk") == ["P00", "P01"]
    assert found(page, "#proteins", "onerror") == [MARKUP]
    page.click("#proteins td button")
    assert page.inner_text("#evidence h2").endswith(MARKUP)


def test_ions_without_a_protein_are_listed_by_their_mass(tmp_path, open_report):
    tables, estimates = single_run(), ions(sequence="", protein="")
    tables["peptides"] = tables["peptides"].assign(sequence="", protein="", protein_group="")
    page = open_report(write_results(tmp_path, tables | {"proteins": tables["proteins"][:0]}, estimates))
    assert len(rows(page, "#ions")) == 11 and not page.locator("#proteins").count()
    [name] = found(page, "#ions", "imprecise")
    assert float(name.split()[0]) == pytest.approx(estimates["mass"][10], abs=1e-4)
    page.click("#ions td button")
    assert page.locator("#evidence polyline").count() == 2


def test_a_job_without_any_ion_says_so(tmp_path, open_report):
    tables = {name: frame[:0] for name, frame in single_run().items()}
    page = open_report(write_results(tmp_path, tables, ions().take(np.zeros(0, int))))
    assert "No ion was found in the spectra" in page.inner_text(".answers")


def test_the_box_and_the_table_agree_after_going_back(single, open_report):
    page = open_report(single)
    found(page, "#proteins", "GENE7")
    page.goto("data:text/html,elsewhere")
    page.go_back()
    page.wait_for_selector("#loading", state="detached")
    assert (page.input_value("#proteins input"), len(rows(page, "#proteins"))) in [("", 15), ("GENE7", 1)]


def test_a_third_channel_has_series_of_its_own(tmp_path, open_report):
    tables = study()
    tables["runs"]["medium"] = "other"
    for name in ("proteins", "peptides"):
        tables[name] = with_interval(
            tables[name].assign(medium_ratio=4.0, medium_status="ok"), "medium_ratio"
        )
    medium = {
        "medium_ratio": 4.0,
        "medium_ratio_low": 3.0,
        "medium_ratio_high": 9.0,
        "medium_status": "imprecise",
    }
    label, triplex = "dimethyl:28,32,36", ions(medium=1.0, **medium)
    described = triplex.clusters.ions | {"tag_sites": np.tile([1, 1, 0], (len(triplex), 1))}
    triplex = replace(triplex, clusters=replace(triplex.clusters, ions=described, label=label))
    page = open_report(write_results(tmp_path, tables, triplex, label=label))
    page.click("#comparison-1 button >> text=P00")
    assert page.locator(".samples h4").all_inner_texts() == [
        "other/control",
        "other/treated",
        "treated/control",
    ]
    assert forest(page, ".samples")[0][:2] == ("mix1 medium", "4.00 (3.64 to 4.40)")
    assert page.locator(".peptides h4").all_inner_texts() == ["Heavy/light", "Medium/light"]
    assert "imprecise, medium/light 4.00 (3.00 to 9.00)" in page.locator(".ions summary").first.inner_text()
    alone = {name: tables[name].query("sample == 'mix1'") for name in ("proteins", "peptides")}
    listed = rows(open_report(write_results(tmp_path, alone, triplex, label=label)), "#proteins")
    assert [(row["Channels"], row["Ratio"]) for row in listed if row["Protein"] == "P00"] == [
        ("Heavy/light", "2.00"),
        ("Medium/light", "4.00"),
    ]


@pytest.mark.parametrize("share", ["oxidised", "artefact"])
def test_sites_show_their_place_and_rows_that_say_nothing_come_last(tmp_path, open_report, share):
    results = {"ratio": 1.0, "ratio_low": 0.9, "ratio_high": 1.1, "status": ["no_site", "imprecise", "ok"]}
    results |= {
        share: [np.nan, 0.5, 0.2],
        f"{share}_low": [np.nan, 0, 0.18],
        f"{share}_high": [np.nan, 1, 0.22],
    }
    sequences = ["AAAK", "AM[Oxidation]K", "ALSM[Oxidation]AGREESK"]
    peptides = pd.DataFrame(results).assign(sample="mix1", protein="P00", sequence=sequences)
    peptides = peptides.assign(protein_group="P00", start=[1.0, 5, 84], ions=1)
    sites = peptides[1:].assign(site=["P00:M6", "P00:M87"], position=[6.0, 87], residue="M", gene="ALB")
    sites = sites.assign(peptide=["AMK", "ALSMAGREESK"], peptides=1, deamidated=0.05)
    tables = {"peptides": peptides, "sites": sites, "proteins": single_run()["proteins"][:0]}
    estimates = ions(**{share: 0.2, f"{share}_low": 0.18, f"{share}_high": 0.22})
    label = "methionine" if share == "oxidised" else "deamidation"
    page = open_report(write_results(tmp_path, tables, estimates, label=label, purity=0.95))
    first = rows(page, "#sites")[0]
    assert (first["Site"], first[share.capitalize()]) == ("P00:M87", "20.0%")
    assert first.get("Deamidated") == ("5.0%" if share == "artefact" else None)
    assert [row["Protein and site"] for row in rows(page, "#peptides")] == ["P00:M87", "P00:M6", "P00"]
    for _ in range(2):
        page.click(f"#peptides th >> text={share.capitalize()}")
        assert rows(page, "#peptides")[0]["Status"] == "ok"
    page.click("#sites td button")
    assert "M at position 87 of P00" in page.inner_text("#evidence")
    assert [line[0] for line in forest(page, ".peptides")] == ["All together", sequences[2]]


def test_sites_are_compared_beside_their_proteins(tmp_path, open_report):
    tables = study()
    place = {"site": "P00:N9", "protein": "P00", "gene": "ALB", "residue": "N", "position": 9.0}
    tables["sites"] = tables["proteins"].query("protein == 'P00'").assign(**place, peptide="TRANSFERREDK")
    tests = comparison("treated/control", "site", ["P00:N9"], np.array([3.0]))
    tables["site_comparisons"] = tests.assign(**place, adjusted_log2_ratio=2.0, adjusted_q=0.01)
    page = open_report(write_results(tmp_path, tables, label="c-terminus+glycosite", purity=0.95))
    assert "1 of 1 tested site differs at q < 0.05: ALB N9." in page.inner_text(".answer.found")
    [row] = rows(page, "#comparison-1")
    assert (row["Fold change"], row["Change ÷ protein's"], row["q, given the protein"]) == (
        "8.00",
        "4.00",
        "0.010",
    )


def test_a_page_that_is_cut_for_size_says_so_and_keeps_every_finding(tmp_path, open_report, monkeypatch):
    monkeypatch.setattr(payload, "ROOM", dict.fromkeys(payload.ROOM, 10))
    page = open_report(write_results(tmp_path, study()))
    assert [row["Protein"] for section in "12" for row in rows(page, f"#comparison-{section}")] == [
        "P01",
        "P00",
        "P11",
        "P10",
    ]
    assert "4 of 60 tests, among them every finding" in page.inner_text("#proteins .note")
    assert "the evidence for 0 of 11 ions" in page.inner_text("body")
    page.click("#comparison-1 td button")
    assert "did not fit in this file. They are in proteins.tsv" in page.inner_text("#evidence")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_results_of_every_format_give_a_page(version, tmp_path, open_report):
    shutil.copy(ROOT / f"tests/fixtures/format-{version}/results.h5", tmp_path)
    with open_store(tmp_path / "results.h5", "results") as store:
        (tmp_path / "report.html").write_text(render(overview_of(store), {}), "utf-8")
        stored = pd.DataFrame(store.table("proteins")).set_index("protein")
    page = open_report(tmp_path)
    shown = {row["Protein"]: float(row["Heavy/light"]) for row in rows(page, "#proteins")}
    assert shown == pytest.approx(stored.ratio.to_dict(), rel=0.005)
    assert f"o18jax {'0.2.0' if version == 3 else '0.1.0'}." in page.inner_text("#methods")
    page.click("#proteins td button")
    assert len(forest(page, ".peptides")) > 1 and page.locator(".ions polyline").count()
