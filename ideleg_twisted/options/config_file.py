"""The TOML file of `--config`, whose keys are the long options."""

from __future__ import annotations

import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from typing import Any

from ideleg_twisted.options.option import Option, OptionError
from ideleg_twisted.options.values import suggestion
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.files.text import read_text

_POSITION = re.compile(r" \(at (?:line (\d+), column (\d+)|end of document)\)$")
_WHOLE_NUMBERS = ("N", "SECONDS")  # text on the command line, but not here
# Options of twistd itself, which has acted on them before the file is read.
_RUNNER_OPTIONS = {"uid", "gid", "pidfile", "logfile", "nodaemon", "syslog", "rundir", "chroot"}


def read_config(path: str, options: Mapping[str, Option]) -> dict[str, Any]:
    """The value of each option that the file sets. Raises `OptionError`."""
    try:
        text = read_text(path)
    except ZoneError as error:
        raise OptionError(error) from None
    found = {}
    for key, given in _parse(text, path).items():
        place = _place_of(key, text, path)
        if key == "config" or key not in options:
            raise OptionError(f"{place}: {_unknown(key, given, options)}")
        if options[key].metavar in _WHOLE_NUMBERS and isinstance(given, str):
            raise OptionError(f"{place}: {key}: {options[key].wrong_type(given)}")
        found[key] = options[key].read(given, f"{place}: {key}", os.path.dirname(path))
    return found


def _parse(text: str, path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise OptionError(f"{path}: bad TOML: nested too deeply") from None
    except ValueError as error:
        raise OptionError(_syntax_error(str(error), text, path)) from None


def _syntax_error(message: str, text: str, path: str) -> str:
    lines = text.split("\n")
    line, culprit = text.rstrip().count("\n") + 1, ""
    if (position := _POSITION.search(message)) and position[1]:
        line, column = int(position[1]), int(position[2])
        # Curly quotes and no-break spaces, as pasted from a web page, are hard to see.
        if not (found := lines[line - 1][column - 1 : column]).isascii():
            culprit = f", at the character U+{ord(found):04X} {unicodedata.name(found, '')}"
    return f"{path}:{line}: bad TOML: {_POSITION.sub('', message)}{culprit}".rstrip()


def _place_of(key: str, text: str, path: str) -> str:
    """tomllib keeps no positions, so the key is looked for."""
    pattern = rf"""^[ \t\[]*["']?{re.escape(key)}["']?[ \t]*[=.\]]"""
    if match := re.search(pattern, text, re.MULTILINE):
        line = text.count("\n", 0, match.start()) + 1
        return f"{path}:{line}"
    return path


def _unknown(key: str, given: object, options: Mapping[str, Option]) -> str:
    if key == "config":
        return "one configuration file cannot name another"
    if key in _RUNNER_OPTIONS:
        return f"{key!r} is an option of twistd: put --{key} before the service's name"
    if isinstance(given, dict):
        return f"unknown table {key!r}; all keys go at the top level"
    hint = suggestion(key, sorted(options.keys() - {"config"}))
    return f"unknown key {key!r}{hint or '; the keys are the long options in --help'}"
