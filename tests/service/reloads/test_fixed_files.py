import os

import pytest

from ideleg_twisted.service.reloads.fixed_files import FixedFiles
from ideleg_twisted.service.reloads.reload import Reload
from ideleg_twisted.service.resolver import tap as resolver_tap
from tests.support.transfers import log_lines


def errors_of(files):
    files.check(reload := Reload())
    return reload.errors


def watch(option, path, runner=None):
    options = resolver_tap.Options()
    options.parseOptions([f"--{option}", str(path)])
    options.parent = runner
    return FixedFiles(options, ())


@pytest.mark.parametrize(
    "option", ["hosts-file", "root-hints", "trust-anchor", "ca-file", "cookie-secret"]
)
def test_other_content_or_no_file_is_reported_and_a_new_date_is_not(tmp_path, option):
    (path := tmp_path / "file").write_text("old")
    files = watch(option, path)
    os.utime(path, (1, 1))
    with log_lines() as lines:
        assert not errors_of(files)
        path.write_text("new")
        assert errors_of(files)
        path.unlink()
        assert errors_of(files)
    assert lines == [
        f"Keeping the old --{option}: {path} has changed, and only a restart reads it",
        f"Keeping the old --{option}: {path}: No such file or directory",
    ]


def test_a_file_outside_the_chroot_is_only_warned_of(tmp_path):
    (path := tmp_path / "file").touch()
    files = watch("hosts-file", path, {"chroot": "/jail"})
    path.unlink()
    with log_lines() as lines:
        assert not errors_of(files)
    assert lines[0].startswith("Cannot tell whether --hosts-file changed")
