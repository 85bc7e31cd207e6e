"""What the two taps do alike."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from ideleg_twisted.service.assembly import MakeRole, assemble
from ideleg_twisted.service.lifecycle import DnsService
from ideleg_twisted.service.options import ServiceOptions
from ideleg_twisted.service.reloads import hangups
from ideleg_twisted.service.reloads.fixed_files import FixedFiles


def make_service(
    make_role: MakeRole, options: ServiceOptions, reactor: Any, reloaded: Collection[str] = ()
) -> DnsService:
    """`reloaded` names the options whose files the role keeps up with."""
    if options.parent is not None:  # under twistd or twist, the process is ours
        hangups.remember()
    fixed_files = FixedFiles(options, {"cert", "key", *reloaded})
    service = assemble(make_role, options, reactor)
    service.fixed_files = fixed_files
    return service
