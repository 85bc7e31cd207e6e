"""Every block of Python in the README and in docs/ runs."""

import re

import pytest

from tests.support.embedding import ROOT, python, run

_BLOCK = re.compile(r"^( *)```(?:python3?|py)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]:
        text = page.read_text()
        for block in _BLOCK.finditer(text):
            line = text.count("\n", 0, block.start()) + 1
            source = re.sub(f"(?m)^{block[1]}", "", block[2])
            yield pytest.param(source, id=f"{page.name}:{line}")


@pytest.mark.parametrize("source", list(blocks()))
def test_the_block_runs_and_prints_what_its_comments_say(source, tmp_path):
    (tmp_path / "test_block.py").write_text(source)
    if re.search(r"(?m)^(async )?def test_", source):
        assert " passed" in run(python("-m", "pytest", "-q", "test_block.py"), tmp_path)
    else:
        printed = run(python("test_block.py"), tmp_path).splitlines()
        assert set(re.findall(r"(?m)^ *# -> (.*)$", source)) <= set(printed)
