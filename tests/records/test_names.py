import dns.name
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ideleg_twisted.dnssec.canonical import sort_key
from ideleg_twisted.records import names, points
from tests.support.records import N

LABELS = st.one_of(st.binary(min_size=1, max_size=8), st.sampled_from([b"a", b"b", b"\x01a", b"*"]))
NAMES = st.lists(LABELS, max_size=5).map(lambda labels: dns.name.Name([*labels, b""]))


@given(NAMES)
def test_text_agrees_with_dnspython_and_is_printable(name):
    wire = names.from_dnspython(name, keep_case=True)
    text = names.to_text(wire)
    assert text == name.to_text()
    assert text.isascii() and text.isprintable()
    assert names.from_text(text, keep_case=True) == wire == name.to_wire()


@given(NAMES, NAMES)
def test_ancestry_and_order_agree_with_dnspython(one, other):
    a, b = names.from_dnspython(one), names.from_dnspython(other)
    assert names.is_subdomain(a, b) == one.is_subdomain(other)
    assert (sort_key(a) < sort_key(b)) == (one < other)
    assert names.label_count(names.common_ancestor(a, b)) == one.fullcompare(other)[2] - 1


def test_octets_that_look_like_a_label_inside_another_are_not_an_ancestor():
    assert not names.is_subdomain(N("x\\003com."), N("com."))


@pytest.mark.parametrize("text", ["a..b", "x" * 64, "a." * 128, "\\999", "\\"])
def test_a_bad_name_is_a_value_error(text):
    with pytest.raises(ValueError, match="name"):
        names.from_text(text)


def test_a_point_has_deleg_just_below_the_apex():
    point = points.point_of(N("a.b.example."), N("example."))
    assert point == N("a.b._deleg.example.")
    assert points.cut_of(point, N("example.")) == N("a.b.example.")
    assert points.point_of(N("com."), names.ROOT) == N("com._deleg.")
    assert points.cut_of(N("_deleg.example."), N("example.")) is None


@pytest.mark.parametrize(("octets", "fits"), [(248, True), (249, False)])
def test_a_cut_over_248_octets_has_no_point(octets, fits):
    cut = N(".".join(["a" * (octets - 202), "b" * 63, "c" * 63, "d" * 63, "example"]))
    assert len(cut) == octets
    assert (points.point_of(cut, N("example")) is not None) == fits
