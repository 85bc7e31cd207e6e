"""Find hosts from inside a container: its own network's as before, and public ones by IDELEG.

python container.py db api.staging example.com
"""

import argparse
import json

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IResolutionReceiver
from twisted.internet.task import react
from zope.interface import implementer

from ideleg_twisted import IdelegResolver


@implementer(IResolutionReceiver)
class Addresses:
    def __init__(self):
        self.hosts = []
        self.complete = Deferred()

    def resolutionBegan(self, resolution):
        pass

    def addressResolved(self, address):
        self.hosts.append(address.host)

    def resolutionComplete(self):
        self.complete.callback(self.hosts)


async def main(reactor, hosts, more_options):
    options = {"resolv_conf": "/etc/resolv.conf", "hosts_file": "/etc/hosts", **more_options}
    resolver = IdelegResolver(reactor, **options)
    reactor.installNameResolver(resolver)  # all that an application needs

    for host in hosts:
        # This is how Agent and HostnameEndpoint find a host.
        reactor.nameResolver.resolveHostName(addresses := Addresses(), host)
        print(host, *await addresses.complete or ["has no address"])
    await resolver.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("hosts", metavar="HOST", nargs="+")
    parser.add_argument("--options", type=json.loads, default={}, help="more options, as JSON")
    arguments = parser.parse_args()
    react(main, [arguments.hosts, arguments.options])
