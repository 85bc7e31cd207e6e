"""A registry that keeps its zone in a dictionary, and delegates each name that is typed at it.

python registry.py 5300
shop ns.hoster.test 192.0.2.53
dig -p 5300 @127.0.0.1 www.shop.example
"""

import sys

from twisted.internet import reactor, stdio
from twisted.names import dns
from twisted.names.authority import FileAuthority
from twisted.protocols.basic import LineReceiver

from ideleg_twisted import IdelegAuthorityMixin, IdelegServerFactory, Record_IDELEG

SOA = dns.Record_SOA("ns.example", "hostmaster.example", 1, "2H", "15M", "1W", "5M", ttl="1H")
database = {
    b"example": [SOA, dns.Record_NS("ns.example", ttl="1H")],
    b"ns.example": [dns.Record_A("127.0.0.1", ttl="1H")],
    b"*._deleg.example": [Record_IDELEG(0, ".", ttl="1H")],
}


class Registry(IdelegAuthorityMixin, FileAuthority):
    def loadFile(self, filename):
        self.soa = b"example", SOA
        self.records = database


class Console(LineReceiver):
    delimiter = b"\n"

    def lineReceived(self, line):
        try:
            child, server, address = line.split()
            record = Record_IDELEG(1, server, {"ipv4hint": address}, ttl="1H")
        except ValueError as error:
            self.sendLine(f"type CHILD SERVER ADDRESS ({error})".encode())
        else:
            # The next answer has the delegation, with NS records built for legacy resolvers.
            database.setdefault(child + b"._deleg.example", []).append(record)
            SOA.serial += 1


if __name__ == "__main__":
    port = int(sys.argv[1]) if sys.argv[1:] else 5300
    factory = IdelegServerFactory(authorities=[Registry(None)])
    reactor.listenUDP(port, dns.DNSDatagramProtocol(factory), interface="127.0.0.1")
    reactor.listenTCP(port, factory, interface="127.0.0.1")
    stdio.StandardIO(Console())
    reactor.run()
