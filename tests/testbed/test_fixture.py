"""The pytest plugin, in a project that has neither pytest-twisted nor any setting of ours."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from twisted.internet.task import Clock

from ideleg_twisted.testbed import Testbed, TestbedError, TestbedProcess

PROJECT = '''
import sys

import pytest


def test_nothing_is_loaded_until_the_fixture_is_used():
    assert not {"ideleg_twisted", "twisted", "dns"} & sys.modules.keys()


@pytest.mark.ideleg_testbed("""
    [zones."shop.example"]
    records = "www A 203.0.113.7"
""")
def test_a_described_hierarchy(ideleg_testbed):
    assert ideleg_testbed.resolve("www.shop.example").answer[0][0].address == "203.0.113.7"
    assert ideleg_testbed.queries[-1].server == "shop.example."
    assert "twisted.internet.reactor" not in sys.modules
'''


def test_the_fixture_costs_nothing_until_used_and_leaves_nothing(tmp_path):
    (tmp_path / "test_project.py").write_text(PROJECT)
    (temporary := tmp_path / "temporary").mkdir()
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--strict-markers", "-p", "ideleg", "test_project.py"],
        cwd=tmp_path,
        env={**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "TMPDIR": str(temporary)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "2 passed in" in done.stdout, done.stdout + done.stderr
    assert not list(temporary.iterdir())


@pytest.mark.parametrize("description", [{"zones": {}}, b"[zones.a]", Path("a.toml"), None])
@pytest.mark.parametrize("make", [TestbedProcess, partial(Testbed, Clock())])
def test_a_description_that_is_not_text_is_refused(make, description):
    with pytest.raises(
        TestbedError, match=f"TOML text in a str, not a {type(description).__name__}"
    ):
        make(description)


@pytest.mark.parametrize("member", ["port", "options", "arguments", "serve"])
def test_a_testbed_that_was_never_started_says_so(member):
    with pytest.raises(TestbedError, match=r"call start\(\) first"):
        getattr(Testbed(Clock(), "[zones.a]"), member)()


def test_resolve_takes_a_type_in_each_way_and_names_what_is_wrong():
    with TestbedProcess("[zones.a]") as testbed:
        for arguments in {"type": "ideleg"}, {"type": 65280}, {"record_type": "TYPE65280"}:
            assert testbed.resolve(b"a._deleg", **arguments).answer[0].rdtype == 65280
        for question in ("a..b", "A"), ("a", "NO-SUCH"), ("a", 65536):
            with pytest.raises(TestbedError, match="cannot ask for"):
                testbed.resolve(*question)
        with pytest.raises(TypeError, match="expected a name and a record type"):
            testbed.resolve(None)
    with pytest.raises(TestbedError, match="has ended"):
        testbed.resolve("a")


def test_a_bad_description_is_reported_from_the_other_process():
    with pytest.raises(TestbedError, match="unknown key 'zone'"):
        TestbedProcess("[zone.example]")
