import pytest

from o18jax import InputError
from o18jax.summary.contrasts import parse_contrast

CONDITIONS = ("a", "b", "c", "+Fe", "a+b", "1/2", "pool")


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ("A / b", (("a",), ("b",))),
        ("(b+c)/a", (("b", "c"), ("a",))),
        ("a+b/c", (("a+b",), ("c",))),
        ("+Fe/1/2", (("+Fe",), ("1/2",))),
        ("a/b/c", (("a",), ("b",), ("c",))),
        ("any", tuple((name,) for name in sorted(CONDITIONS[:-1]))),
    ],
)
def test_a_contrast_is_read(text, groups):
    assert parse_contrast(text, CONDITIONS, "pool").groups == groups


@pytest.mark.parametrize("text", ["a", "a/a", "a+c/c", "a/d", "a//b"])
def test_any_other_text_is_refused(text):
    with pytest.raises(InputError, match="write different conditions"):
        parse_contrast(text, CONDITIONS, "pool")
