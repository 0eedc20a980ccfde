import base64
import zlib

import pytest

from o18jax import InputError
from o18jax.formats.ids.xml import elements
from o18jax.formats.spectra.guard import check_xml
from o18jax.formats.spectra.nesting import Nesting

# Each opens one element, whatever else it seems to do.
OPENINGS = [
    "<a>",
    "<a><b/><c></c>",
    f"""<a x="/>" y='">{"v" * 120}'><b z="{"v" * 120}"/>""",
    "<a>/> text",
    "<a><!-- </a> --><![CDATA[</a><b><b>]]><?x </a> ?>",
]


def nested(depth, opening="<a>", root="mzML"):
    """A document whose deepest element is at this depth."""
    return f"<{root}>{opening * (depth - 2)}<z/>{'</a>' * (depth - 2)}</{root}>"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("root", ["mzML", "mzXML"])
@pytest.mark.parametrize("opening", OPENINGS)
def test_spectra_may_be_nested_as_deep_as_the_manual_says_and_no_deeper(tmp_path, opening, root, encoding):
    path = tmp_path / "run.xml"
    path.write_text(nested(256, opening, root), encoding)
    check_xml(path)
    path.write_text(nested(257, opening, root), encoding)
    with pytest.raises(InputError, match="nested more than 256"):
        check_xml(path)


@pytest.mark.parametrize("size", [1, 2, 7, 130])
@pytest.mark.parametrize("opening", OPENINGS)
def test_the_depth_does_not_depend_on_where_chunks_end(opening, size):
    text, nesting = nested(5, opening).encode(), Nesting()
    for start in range(0, len(text), size):
        nesting.feed(text[start : start + size])
    assert (nesting.deepest, nesting.depth) == (5, 0)


def test_identifications_have_the_same_limit(tmp_path):
    path = tmp_path / "ids.idXML"
    path.write_text(nested(256, root="IdXML"))
    assert len(list(elements(path, "z"))) == 1
    path.write_text(nested(257, root="IdXML"))
    with pytest.raises(InputError, match="nested more than 256"):
        list(elements(path, "z"))


@pytest.mark.parametrize("name", ["defaultArrayLength", "arrayLength", "count", "peaksCount", "scanCount"])
@pytest.mark.parametrize("size", ["50000001", " +50000001 ", "0" * 40 + "50000001", "&#53;0000001"])
def test_a_declared_size_is_refused_however_it_is_written(tmp_path, name, size):
    path = tmp_path / "run.mzML"
    path.write_text(f'<mzML><a {name}="50000000"/></mzML>')
    check_xml(path)
    path.write_text(f'<mzML><a id="a>b{" " * 1000}" {name}="{size}"/></mzML>')
    with pytest.raises(InputError, match="declares 50,000,001"):
        check_xml(path)


def test_a_compression_bomb_is_refused_wherever_it_starts(tmp_path):
    path, array = tmp_path / "run.mzML", base64.b64encode(zlib.compress(bytes(64 << 20))).decode()
    for padding in (0, 30_000, 65_527):  # the last splits the array's tag between two chunks
        path.write_text(f"<mzML>{' ' * padding}<binary>{array}</binary></mzML>")
        with pytest.raises(InputError, match="bomb"):
            check_xml(path)
