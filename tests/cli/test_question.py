import pytest

from ideleg_twisted.cli.console import CommandError
from ideleg_twisted.cli.question import read_question
from ideleg_twisted.records import types
from tests.support.records import N
from tests.support.zone_files import ideleg


@pytest.mark.parametrize(
    ("words", "name", "rtype"),
    [
        ("example", "example", types.A),
        ("ns example.", "example", types.NS),
        ("example IN ideleg", "example", types.IDELEG),
        ("IN SOA example.", "example", types.SOA),
        ("mx", "mx", types.A),
        ("mx ns", "mx", types.NS),
        ("in ns", "in", types.NS),
        ("in IN ns", "in", types.NS),
    ],
)
def test_a_question_is_read_in_the_orders_that_dig_takes(words, name, rtype):
    assert read_question(words.split()) == (N(name), rtype)


@pytest.mark.parametrize(
    ("words", "cause"), [("a +short", "option of dig"), ("a CH TXT", "a name and a type")]
)
def test_other_words_are_refused(words, cause):
    with pytest.raises(CommandError, match=cause):
        read_question(words.split())


def test_trace_takes_its_type_after_an_option():
    assert "does not look up AXFR" in ideleg("trace", "a", "--json", "AXFR").err
