import signal
import sys

from twisted.application.service import ServiceMaker

IdelegAuth = ServiceMaker(
    "IDELEG authoritative server",
    "ideleg_twisted.service.auth.tap",
    "An authoritative DNS server that gives IDELEG referrals.",
    "ideleg-auth",
)

IdelegResolver = ServiceMaker(
    "IDELEG resolver",
    "ideleg_twisted.service.resolver.tap",
    "A validating DNS resolver that follows IDELEG delegations.",
    "ideleg-resolver",
)

# Every twistd command loads this file. If it runs one of ours, an early SIGHUP must not end it.
if hasattr(signal, "SIGHUP") and {IdelegAuth.tapname, IdelegResolver.tapname} & {*sys.argv[1:]}:
    _mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})  # the import takes a while
    try:
        from ideleg_twisted.service.reloads import sighup

        sighup.remember()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, _mask)
