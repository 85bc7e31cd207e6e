"""The package as users install it: into another environment, with nothing downloaded."""

import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support.processes import HOST, free_port, peer, running
from tests.support.services import ask, texts, write_zone

CHECKOUT = Path(__file__).parents[1]
OFFLINE = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def script(python, name):
    """What the `twistd` and `twist` scripts do. Those belong to the tests' own environment."""
    call = {
        "twistd": "from twisted.scripts.twistd import run; run()",
        "twist": "from twisted.application.twist._twist import Twist; Twist.main()",
    }
    return [python, "-P", "-c", call[name]]


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree, less what git ignores, as one commit."""
    git, source = peer("git"), tmp_path_factory.mktemp("source")
    hidden = shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "docs")
    shutil.copytree(CHECKOUT, source, ignore=hidden, dirs_exist_ok=True)
    shutil.copy(CHECKOUT / ".gitignore", source)
    settings = ["-c", "user.name=test", "-c", "user.email=test@example", "-c", "commit.gpgsign=no"]
    for words in ["init"], ["add", "."], [*settings, "commit", "-m", "Everything"]:
        run(git, *words, cwd=source)
    return source


@pytest.mark.parametrize("origin, runner", [("wheel", "twistd"), ("git", "twist")])
def test_an_installed_package_provides_both_services(repository, tmp_path, origin, runner):
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": tmp_path / "env"}))
    # This lends the dependencies, but not the .pth files that lead to the checkout.
    (packages / "lent.pth").write_text("\n".join(site.getsitepackages()))
    if origin == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "-nx", "-o", tmp_path, cwd=repository)
        [requirement] = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{repository.as_uri()}"
    install = [python, "-m", "pip", "install", *OFFLINE, "--ignore-installed"]
    run(*install, requirement, cwd=tmp_path)

    assert (packages / "ideleg_twisted/py.typed").exists()
    assert not [*packages.glob("twisted/**/__init__.py"), *packages.glob("tests")]
    find = "from importlib.util import find_spec; print(find_spec('ideleg_twisted').origin)"
    assert run(python, "-Pc", find, cwd=tmp_path).startswith(str(packages))
    for name in "twistd", "twist":
        listed = run(*script(python, name), "--help", cwd=tmp_path)
        assert "ideleg-auth" in listed and "ideleg-resolver" in listed

    start = script(python, runner) + (["-n", "--pidfile="] if runner == "twistd" else [])
    auth_port, port = free_port(), free_port()
    write_zone(tmp_path / "root", origin=".")
    (tmp_path / "hints").write_text(f". NS ns.\nns. A {HOST}\n")
    auth = [*start, "ideleg-auth", "--port", auth_port, "--bindzone", "root"]
    resolver = [*start, "ideleg-resolver", "--port", port, "--root-hints", "hints", "--no-dnssec"]
    resolver += ["--upstream-allow", HOST, "--upstream-port", auth_port, "--chain", "ideleg,legacy"]
    with running(auth, tmp_path, auth_port), running(resolver, tmp_path, port):
        assert texts(ask(port, "version", "TXT")) == ["1"]
