"""Fetch a URL with Agent, finding its host through IdelegResolver.

python fetch.py https://example.com/
python fetch.py http://www.example/ '{"root_hints": "root.hints", "dnssec": false}'
"""

import json
import sys

from twisted.internet.task import react
from twisted.web.client import Agent, readBody

from ideleg_twisted import IdelegResolver


async def main(reactor, url, options="{}"):
    resolver = IdelegResolver(reactor, **json.loads(options))
    reactor.installNameResolver(resolver)
    body = await Agent(reactor).request(b"GET", url.encode()).addCallback(readBody)
    sys.stdout.buffer.write(body)
    await resolver.stop()


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    react(main, sys.argv[1:])
