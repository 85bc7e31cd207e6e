"""After a stall the reactor reads a reply, and runs the overdue timers before it is handed on."""

import pytest
from twisted.internet.defer import Deferred

from tests.support.simulation import family


@pytest.mark.parametrize("stall", [2, 60], ids=["past the patience", "past the deadline"])
def test_a_reply_that_has_been_read_beats_the_timeouts(stall):
    net = family()
    client = net.resolver()
    client.ask("www.kid.example")
    asked = []

    def ask(endpoint, query, timeout):
        asked.append((reply := Deferred(), net["old"].reply(query, endpoint.transport)))
        return reply

    net.ask = ask
    resolution = client.start("mail.kid.example")
    net.clock.rightNow += stall
    net.clock.callLater(0, asked[0][0].callback, asked[0][1])
    assert net.wait(resolution).error is None
    assert len(asked) == 1
    assert not net.clock.getDelayedCalls()
