# PORT=5300 twistd -ny server.tac

import os

from twisted.application import internet, service
from twisted.names import authority, dns
from twisted.python.util import sibpath

from ideleg_twisted import IdelegAuthorityMixin, IdelegServerFactory


class Authority(IdelegAuthorityMixin, authority.PySourceAuthority):
    pass


port = int(os.environ.get("PORT", "5300"))
factory = IdelegServerFactory(authorities=[Authority(sibpath(__file__, "example.pyzone"))])
protocol = dns.DNSDatagramProtocol(factory)

application = service.Application("dns")
internet.UDPServer(port, protocol, interface="127.0.0.1").setServiceParent(application)
internet.TCPServer(port, factory, interface="127.0.0.1").setServiceParent(application)
