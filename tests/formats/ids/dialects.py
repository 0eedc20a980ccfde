"""Writes matches as each search engine would. Cysteines carry carbamidomethyl, and `m` is oxidised."""

from typing import NamedTuple

import pyopenms

import o18jax

LABEL, OXIDATION, REAGENT, PROTON = 4.008491, 15.994915, 57.021464, 1.007276


class Hit(NamedTuple):
    letters: str
    charge: int
    rt: float
    protein: str
    heavy: bool = False
    decoy: bool = False
    q: float = 0.001

    def spelt(self, cysteine="C", oxidised="M", label=""):
        return "".join({"C": cysteine, "m": oxidised}.get(x, x) for x in self.letters) + label * self.heavy

    def places(self, cysteine, oxidised):
        return [(at, cysteine if x == "C" else oxidised) for at, x in enumerate(self.letters, 1) if x in "Cm"]

    @property
    def light_mass(self):
        return pyopenms.AASequence.fromString(
            self.spelt("C(Carbamidomethyl)", "M(Oxidation)")
        ).getMonoWeight()

    @property
    def mass(self):
        return self.light_mass + LABEL * self.heavy

    @property
    def mz(self):
        return self.mass / self.charge + PROTON

    @property
    def accession(self):
        return "DECOY_" * self.decoy + self.protein


def read(folder, text, pack=bytes, **flags):
    """Under a name that says nothing of its format."""
    (folder / "matches.dat").write_bytes(pack(text.encode()))
    return o18jax.read_identifications(folder / "matches.dat", **flags)


def table(rows):
    return "".join("\t".join(map(str, line)) + "\n" for line in [rows[0], *(row.values() for row in rows)])


def plain(hits):
    spelling = "C[Carbamidomethyl]", "M[+15.995]", "-[Label:18O(2)]"
    return table(
        [
            {"sequence": h.spelt(*spelling), "charge": h.charge, "rt": h.rt, "protein": h.accession, "q": h.q}
            for h in hits
        ]
    )


def maxquant(hits):
    return table(
        [
            {
                "Raw file": "run",
                "Modified sequence": f"_{h.spelt('C', 'M(Oxidation (M))')}_",
                "Charge": h.charge,
                "Mass": h.light_mass,
                "Retention time": h.rt / 60,
                "Proteins": h.protein,
                "Reverse": "+" * h.decoy,
            }
            for h in hits
        ]
    )


def sage(hits):
    spelling = f"C[+{REAGENT}]", f"M[+{OXIDATION}]", f"-[+{LABEL}]"
    return table(
        [
            {
                "peptide": h.spelt(*spelling),
                "proteins": h.protein,
                "filename": "run.mzML",
                "scannr": "",
                "rank": 1,
                "label": -1 if h.decoy else 1,
                "calcmass": h.mass,
                "charge": h.charge,
                "rt": h.rt / 60,
                "spectrum_q": h.q,
            }
            for h in hits
        ]
    )


def fragpipe(hits):
    def assigned(h):
        return ", ".join(
            [f"{at}{text}" for at, text in h.places("C(57.0215)", "M(15.9949)")]
            + ["C-term(4.0085)"] * h.heavy
        )

    return table(
        [
            {
                "Spectrum": f"run.{n}.{n}.{h.charge}",
                "Spectrum File": "interact.pep.xml",
                "Peptide": h.spelt(),
                "Charge": h.charge,
                "Retention": h.rt,
                "Calculated Peptide Mass": h.mass,
                "Qvalue": h.q,
                "Assigned Modifications": assigned(h),
                "Is Decoy": str(h.decoy).lower(),
                "Protein": h.protein,
            }
            for n, h in enumerate(hits, 90_000)
        ]
    )


def comet(hits):
    return "CometVersion 2024.01 rev. 0\trun\t01/01/2025, 10:00:00 AM\tproteins.fasta\n" + table(
        [
            {
                "scan": n,
                "num": 1,
                "charge": h.charge,
                "calc_neutral_mass": h.mass,
                "delta_cn": 0.5,
                "sp_score": 300,
                "modified_peptide": f"K.{h.spelt('C', 'M[15.9949]', 'c[4.0085]')}.A",
                "protein": h.accession,
                "modifications": ",".join(f"{at}_{x}" for at, x in h.places(f"S_{REAGENT}", f"V_{OXIDATION}"))
                or "-",
                "retention_time_sec": h.rt,
            }
            for n, h in enumerate(hits, 90_000)
        ]
    )


def mztab(hits):
    def changes(h):
        places = (
            h.places("UNIMOD:4", f"CHEMMOD:+{OXIDATION}") + [(len(h.letters) + 1, "UNIMOD:193")] * h.heavy
        )
        return ",".join(f"{at}-{name}" for at, name in places) or "null"

    head = "MTD\tmzTab-version\t1.0.0\nMTD\tms_run[1]-location\tfile:///data/run.mzML\n"
    return (
        head
        + "MTD\tpsm_search_engine_score[1]\t[MS, MS:1002354, PSM-level q-value, ]\n\n"
        + table(
            [
                {
                    "PSH": "PSM",
                    "sequence": h.spelt(),
                    "accession": h.protein,
                    "search_engine_score[1]": h.q,
                    "modifications": changes(h),
                    "retention_time": f"{h.rt}|{h.rt + 1}",
                    "charge": h.charge,
                    "calc_mass_to_charge": h.mz,
                    "spectra_ref": "ms_run[1]:scan=90000",
                    "opt_global_cv_MS:1002217_decoy_peptide": int(h.decoy),
                }
                for h in hits
            ]
        )
    )


def idxml(hits):
    proteins = "".join(f'<ProteinHit id="PH_{n}" accession="{h.protein}"/>' for n, h in enumerate(hits))
    peptides = "".join(
        f'<PeptideIdentification score_type="q-value" higher_score_better="false" MZ="{h.mz}" RT="{h.rt}">'
        f'<PeptideHit score="0.9" sequence="AAAAK" charge="2"/><PeptideHit score="{h.q}" charge="{h.charge}" '
        f'sequence="{h.spelt("C(Carbamidomethyl)", "M(Oxidation)", ".(Label:18O(2))")}" '
        f'protein_refs="PH_{n}">'
        f'<UserParam name="target_decoy" value="{"decoy" if h.decoy else "target"}"/>'
        "</PeptideHit></PeptideIdentification>"
        for n, h in enumerate(hits)
    )
    return (
        f"<IdXML><IdentificationRun><ProteinIdentification>{proteins}</ProteinIdentification>"
        f"{peptides}</IdentificationRun></IdXML>"
    )


def pepxml(hits):
    def query(h):
        masses = "".join(
            f'<mod_aminoacid_mass position="{at}" mass="{m}"/>' for at, m in h.places(160.030649, 147.0354)
        )
        return (
            f'<spectrum_query assumed_charge="{h.charge}" retention_time_sec="{h.rt}"><search_result>'
            f'<search_hit hit_rank="1" peptide="{h.spelt()}" protein="{h.accession}" '
            f'calc_neutral_pep_mass="{h.mass}">'
            f'<modification_info mod_cterm_mass="{21.0112 if h.heavy else 17.0027}">'
            f"{masses}</modification_info>"
            f'<search_score name="q-value" value="{h.q}"/></search_hit></search_result></spectrum_query>'
        )

    return (
        '<msms_pipeline_analysis xmlns="http://regis-web.systemsbiology.net/pepXML">'
        f'<msms_run_summary base_name="/data/run">{"".join(map(query, hits))}</msms_run_summary>'
        "</msms_pipeline_analysis>"
    )


def mzidentml(hits):
    def sequences(n, h):
        places = h.places(REAGENT, OXIDATION) + [(len(h.letters) + 1, LABEL)] * h.heavy
        changes = "".join(f'<Modification location="{at}" monoisotopicMassDelta="{m}"/>' for at, m in places)
        return (
            f'<DBSequence id="d{n}" accession="{h.protein}"/>'
            f'<Peptide id="p{n}"><PeptideSequence>{h.spelt()}</PeptideSequence>{changes}</Peptide>'
            f'<PeptideEvidence id="e{n}" dBSequence_ref="d{n}" isDecoy="{str(h.decoy).lower()}"/>'
        )

    def result(n, h):
        return (
            '<SpectrumIdentificationResult spectraData_ref="s" spectrumID="index=3">'
            "<SpectrumIdentificationItem "
            f'rank="0" peptide_ref="p{n}" chargeState="{h.charge}" calculatedMassToCharge="{h.mz}" '
            'passThreshold="true">'
            f'<PeptideEvidenceRef peptideEvidence_ref="e{n}"/><cvParam name="MS-GF:QValue" value="{h.q}"/>'
            f'</SpectrumIdentificationItem><cvParam accession="MS:1000016" value="{h.rt / 60}" '
            'unitName="minute"/>'
            "</SpectrumIdentificationResult>"
        )

    first, second = ("".join(part(n, h) for n, h in enumerate(hits)) for part in (sequences, result))
    return (
        '<MzIdentML xmlns="http://psidev.info/psi/pi/mzIdentML/1.2"><SequenceCollection>'
        f"{first}</SequenceCollection>"
        '<SpectraData id="s" location="run.mgf"/><SpectrumIdentificationList>'
        f"{second}</SpectrumIdentificationList></MzIdentML>"
    )


def msfragger(hits):
    def changes(h):
        places = [f"{at}{text}" for at, text in h.places("C(57.02146)", "M(15.9949)")]
        return ", ".join(places + [f"{len(h.letters)}{h.letters[-1]}(4.0085)"] * h.heavy)

    return table(
        [
            {
                "scannum": n,
                "precursor_neutral_mass": h.mass + 1.003 * (n % 2),
                "retention_time": h.rt / 60,
                "charge": h.charge,
                "hit_rank": 1,
                "peptide": h.spelt(),
                "proteins": f"{h.accession} Some protein OS=Homo sapiens",
                "calc_neutral_pep_mass": h.mass,
                "modification_info": changes(h),
                "expectscore": 10.0 if h.decoy else h.q,
            }
            for n, h in enumerate(hits, 90_000)
        ]
    )


def metamorpheus(hits):
    spelling = (
        "C[Common Fixed:Carbamidomethyl on C]",
        "M[Common Variable:Oxidation on M]",
        "-[Unimod:Label:18O(2) on X]",
    )
    return table(
        [
            {
                "File Name": "run",
                "Scan Number": n,
                "Scan Retention Time": h.rt / 60,
                "Precursor Charge": f"{h.charge:.5f}",
                "Precursor MZ": h.mz,
                "Precursor Mass": h.mass,
                "Base Sequence": h.spelt(),
                "Full Sequence": h.spelt(*spelling),
                "Peptide Monoisotopic Mass": h.mass,
                "Protein Accession": h.protein,
                "Decoy/Contaminant/Target": "D" if h.decoy else "T",
                "QValue": h.q,
            }
            for n, h in enumerate(hits, 90_000)
        ]
    )


def discoverer(hits):
    def changes(h):
        places = [text.format(at) for at, text in h.places("C{}(Carbamidomethyl)", "M{}(Oxidation)")]
        return "; ".join(places + ["C-Term(Label:18O(2))"] * h.heavy)

    return table(
        [
            {
                "Confidence": "High",
                "Annotated Sequence": f"[K].{h.spelt('c', 'm')}.[A]",
                "Modifications": changes(h),
                "Protein Accessions": h.accession,
                "Charge": h.charge,
                "Rank": 1,
                "m/z [Da]": h.mz,
                "Theo. MH+ [Da]": h.mass + PROTON,
                "RT [min]": h.rt / 60,
                "First Scan": n,
                "Spectrum File": "run.raw",
                "Percolator q-Value": h.q,
            }
            for n, h in enumerate(hits, 90_000)
        ]
    )


def crux(hits):
    """Tide leaves out the fixed modification."""
    return table(
        [
            {
                "file": "/data/run.mzML",
                "scan": n,
                "charge": h.charge,
                "retention time": h.rt,
                "spectrum precursor m/z": h.mz,
                "peptide mass": h.mass,
                "xcorr rank": 1,
                "tdc q-value": h.q,
                "sequence": h.spelt("C", "M[15.99]", "[4.01]"),
                "protein id": f"{h.protein}(17)",
                "target/decoy": "decoy" if h.decoy else "target",
            }
            for n, h in enumerate(hits, 90_000)
        ]
    )


def psm_utils(hits):
    return table(
        [
            {
                "peptidoform": h.spelt("C[UNIMOD:4]", "M[U:Oxidation]", "-[UNIMOD:193]") + f"/{h.charge}",
                "spectrum_id": f"scan={n}",
                "run": "run",
                "is_decoy": h.decoy,
                "qvalue": h.q,
                "retention_time": h.rt,
                "protein_list": [h.protein],
                "rank": 1,
            }
            for n, h in enumerate(hits, 90_000)
        ]
    )


def diann(hits):
    return table(
        [
            {
                "Run": "run",
                "Precursor.Id": f"{h.spelt()}{h.charge}",
                "Modified.Sequence": h.spelt("C(UniMod:4)", "M(UniMod:35)", "(UniMod:193)"),
                "Precursor.Charge": h.charge,
                "Decoy": int(h.decoy),
                "Precursor.Mz": h.mz,
                "Protein.Ids": h.protein,
                "RT": h.rt / 60,
                "Q.Value": h.q,
            }
            for h in hits
        ]
    )


DIALECTS = (
    *(plain, maxquant, sage, fragpipe, comet, mztab, idxml, pepxml, mzidentml),
    *(msfragger, metamorpheus, discoverer, crux, psm_utils, diann),
)
