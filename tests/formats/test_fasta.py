import gzip

import pytest

from o18jax import InputError
from o18jax.formats.fasta import read_database

FASTA = """; a comment
>rev_sp|P02769|ALBU_BOVIN Albumin
KAEL
>sp|P02769|ALBU_BOVIN Albumin OS=Bos taurus OX=9913 GN=ALB PE=1 SV=4
mkwv tf
ISLL*

>sp|P02769-2|ALBU_BOVIN Isoform 2 of Albumin OS=Bos taurus GN=ALB
MKWV
>ENSP00000000233.5 pep gene:ENSG04059.11 gene_symbol:ARF5 description:ARF GTPase 5 [Source:HGNC]
MGLT
>ENSP00000000412.3|ENST00000000412.8|ENSG00000003056.8|OTTHUMG1|OTTHUMT1|M6PR-201|M6PR|277
MFPF
>NP_000468.1 albumin preproprotein [Homo sapiens]
MKWA
>bare
AAAK
"""


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sp|P02769|ALBU_BOVIN", ("MKWVTFISLL", "ALB", "Albumin")),
        ("P02769", ("MKWVTFISLL", "ALB", "Albumin")),
        ("CON__P02769", ("MKWVTFISLL", "ALB", "Albumin")),
        ("P02769-2", ("MKWV", "ALB", "Isoform 2 of Albumin")),
        ("ENSP00000000233", ("MGLT", "ARF5", "ARF GTPase 5")),
        ("ENSP00000000412.3", ("MFPF", "M6PR", "")),
        ("NP_000468.1", ("MKWA", "", "albumin preproprotein")),
        ("bare", ("AAAK", "", "")),
    ],
)
def test_a_protein_is_found_as_engines_name_it(tmp_path, name, expected):
    (path := tmp_path / "db.fasta.gz").write_bytes(gzip.compress(FASTA.replace("\n", "\r\n").encode()))
    protein = read_database([path]).find(name)
    assert (protein.sequence, protein.gene, protein.description) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("MKWV\n>a\nK", "line 1: this is no FASTA"),
        (">a\nMK>b\nK", "line 2: '>' is no amino acid"),
        (">a\n>b\nK", "line 1: a has no sequence"),
        (">a\nK\n>\nK", "line 3: this header is empty"),
        (">a\nMK3V", "line 2: '3'"),
    ],
)
def test_a_malformed_file_is_refused(tmp_path, text, cause):
    (path := tmp_path / "db.fasta").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_database([path])
