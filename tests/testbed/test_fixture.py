"""The pytest plugin, in a project that has neither pytest-twisted nor any setting of ours."""

import os
import subprocess
import sys

import pytest

from ideleg_twisted.testbed import TestbedError, TestbedProcess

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


def test_a_bad_description_is_reported_from_the_other_process():
    with pytest.raises(TestbedError, match="unknown key 'zone'"):
        TestbedProcess("[zone.example]")
