"""A whole DNS hierarchy on loopback."""

from typing import TYPE_CHECKING

from ideleg_twisted.testbed.description import ReceivedQuery, TestbedError
from ideleg_twisted.testbed.process import TestbedProcess

__all__ = ["ReceivedQuery", "Testbed", "TestbedError", "TestbedProcess"]

if TYPE_CHECKING:
    from ideleg_twisted.testbed.running import Testbed
else:

    def __getattr__(name):
        # The servers and the resolver are loaded only in the process that runs them.
        if name != "Testbed":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ideleg_twisted.testbed.running import Testbed

        return Testbed
