"""The resolver's options, which trace and survey share."""

from __future__ import annotations

import argparse
from typing import Any

from ideleg_twisted.options.resolver import (
    add_resolver_arguments,
    read_keywords,
    resolver_options_from,
)


def add_resolver_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", metavar="FILE", help="take resolver options from ideleg-resolver's TOML file"
    )
    add_resolver_arguments(parser)


def read_resolver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The command line wins over the file, whose keys for listening are of no concern here."""
    given = resolver_options_from(arguments)
    options = read_keywords(given)
    if arguments.config is None:
        return options
    from ideleg_twisted.options.config_file import read_config
    from ideleg_twisted.service.resolver.tap import Options

    configured = read_config(arguments.config, Options.declared)
    for name in options.keys() & configured.keys():
        if name.removeprefix("no-").replace("-", "_") not in given:
            options[name] = configured[name]
    return options
