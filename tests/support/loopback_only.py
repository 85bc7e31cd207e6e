"""Run a Python file, or `-m MODULE`, and end the process if it tries to send off this machine."""

import ipaddress
import os
import runpy
import sys

STATUS = 97


def _audit(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host and not _is_local(host):
        os.write(2, f"{event} to {host!r}, which is not loopback\n".encode())
        os._exit(STATUS)


def _is_local(host):
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


if __name__ == "__main__":
    sys.addaudithook(_audit)
    del sys.argv[0], sys.path[0]
    if sys.argv[0] == "-m":
        del sys.argv[0]
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")
