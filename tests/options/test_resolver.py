import argparse

import pytest
from twisted.internet.testing import MemoryReactorClock

from ideleg_twisted.options.resolver import (
    OptionError,
    add_resolver_arguments,
    make_settings,
    read_keywords,
    resolver_options_from,
)
from ideleg_twisted.options.resolver_builder import find_sources, make_resolver
from ideleg_twisted.records import types
from ideleg_twisted.resolver.settings import ResolverSettings
from ideleg_twisted.resolver.sources import DEFAULT_CHAIN
from tests.support.records import N

DS = ". IN DS {} 13 2 " + "ab" * 32 + "\n"


def settings(**keywords):
    return make_settings(read_keywords(keywords))


def test_without_options_the_resolver_has_its_own_defaults():
    assert settings() == settings(root_hints=None, dnssec=None) == ResolverSettings()


def test_the_command_line_and_python_give_the_same_settings():
    parser = argparse.ArgumentParser()
    add_resolver_arguments(parser)
    words = """--no-dnssec --no-ideleg --no-qname-minimisation --parallel --glue-fallback --prefetch
        --stub a=127.0.0.2 --stub A.=::1 --insecure b --chain svcb_glue,legacy --encryption off
        --upstream-port 54 --validation-time 19700101000100 --cache-size 1M --serve-stale 5"""
    same = {"parallel": True, "glue_fallback": True, "prefetch": True, "encryption": "off"}
    same |= {"dnssec": False, "ideleg": False, "qname_minimisation": False}
    same |= {"upstream_port": 54, "cache_size": 2**20, "serve_stale": 5}
    expected = ResolverSettings(
        **same,
        stubs={N("a"): ["127.0.0.2", "::1"]},
        insecure=frozenset([N("b")]),
        chain=("svcb-glue", "legacy"),
        validation_time=60,
    )
    assert settings(**resolver_options_from(parser.parse_args(words.split()))) == expected
    assert expected == settings(
        **same,
        stub={"a": ["127.0.0.2", "::1"]},
        insecure="b",
        chain=["svcb-glue", "legacy"],
        validation_time="19700101000100",
    )


def test_anchors_for_one_zone_add_up_over_files(tmp_path):
    files = [tmp_path / "old", tmp_path / "new"]
    for tag, file in enumerate(files):
        file.write_text(DS.format(tag))
    [anchor] = settings(trust_anchor=files).trust_anchors
    assert anchor.rtype == types.DS and [rdata[1] for rdata in anchor.rdatas] == [0, 1]


@pytest.mark.parametrize(
    "keyword, content, message",
    [
        ("trust_anchor", "; none\n", "file: .*no "),
        ("trust_anchor", ". NS a.\n", "file: there is no DS or DNSKEY"),
        ("trust_anchor", "\n. DS x\n", "file:2: "),
        ("root_hints", "a. A 127.0.0.1\n", "file: the hints have no NS record for the root"),
        ("root_hints", ". NS a.\nb. A 127.0.0.1\n", "file: the hints have no address"),
        ("hosts_file", "\nhost\n", "file:2: 'host' is not an IP address"),
        ("ca_file", "not PEM", "file"),
    ],
)
def test_a_useless_file_is_an_error_not_a_silent_default(tmp_path, keyword, content, message):
    (tmp_path / "file").write_text(content)
    with pytest.raises(OptionError, match=message):
        make_resolver(MemoryReactorClock(), **{keyword: tmp_path / "file"})


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"roothints": "x"}, "unknown option 'roothints'; did you mean 'root_hints'"),
        ({"no_dnssec": True}, "did you mean 'dnssec'"),
        ({"dnssec": "no"}, "dnssec: expected true or false"),
        ({"upstream_allow": []}, "upstream_allow: the list is empty"),
        ({"trust_anchor": []}, "trust_anchor: the list is empty"),
        ({"chain": "idelg"}, "no source of delegations is called 'idelg'; did you mean 'ideleg'"),
        ({"chain": "legacy,Legacy"}, "named twice"),
    ],
)
def test_a_bad_keyword_is_a_value_error(keywords, message):
    with pytest.raises(ValueError, match=message):
        make_resolver(MemoryReactorClock(), **keywords)


def test_the_built_in_sources_are_found_as_plugins_in_the_order_asked():
    chain = list(reversed(DEFAULT_CHAIN))
    assert [source.name for source in find_sources(chain)] == chain
