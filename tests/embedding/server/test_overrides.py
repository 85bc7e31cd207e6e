"""An application's code does the same over IdelegServerFactory as over DNSServerFactory."""

import copy

import dns.message
import dns.opcode
import dns.update
import pytest
from dns import flags, rcode
from twisted.internet import defer, task
from twisted.internet.testing import StringTransport
from twisted.logger import capturedLogs
from twisted.names import dns as txdns
from twisted.names import error
from twisted.names.authority import FileAuthority
from twisted.names.cache import CacheResolver
from twisted.names.common import ResolverBase
from twisted.names.resolve import ResolverChain
from twisted.names.server import DNSServerFactory
from twisted.python.failure import Failure

from ideleg_twisted import IdelegAuthorityMixin, IdelegServerFactory, ZoneAuthority
from tests.support.authority import listed
from tests.support.embedding import (
    ZONE_FILE,
    Datagrams,
    StockTable,
    Table,
    ask,
    example_records,
    outcome,
)

WWW, NS, MISSING = "www.example", "ns.example", "nowhere.example"
CLOCK = task.Clock()
CASES = []


class Ours(IdelegServerFactory):
    def allowTransfer(self, message, protocol, address):
        return True


class Upstream(ResolverBase):
    """Answers late, and counts."""

    asked = 0

    def _lookup(self, name, cls, type, timeout):
        self.asked += 1
        if name == b"slow.test":
            return defer.Deferred()
        faults = {
            b"timeout.test": error.DNSQueryTimeoutError(1),
            b"gone.test": error.DNSNameError(txdns.Message(rCode=txdns.ENAME)),
            b"broken.test": KeyError("broken"),
        }
        if name in faults:
            return defer.fail(faults[name])
        return task.deferLater(CLOCK, 1, sections, name, f"198.51.100.{self.asked}", False)


def sections(name, address="203.0.113.1", auth=True):
    return [txdns.RRHeader(name, ttl=60, payload=txdns.Record_A(address), auth=auth)], [], []


def query(name=WWW, rtype="A", opcode=dns.opcode.QUERY, **options):
    made = dns.message.make_query(name, rtype, id=7, **options)
    made.set_opcode(opcode)
    return made


def two_questions():
    made = query()
    made.question += query(NS).question
    return made


def signed():
    made = query(use_edns=0)
    made.use_tsig({dns.name.from_text("key"): b"secret"})
    return made


def update():
    made = dns.update.UpdateMessage("example", id=7)
    for number in range(12):
        made.add(f"new{number}", 60, "A", "192.0.2.9")
    return made


def case(*queries, fields=""):
    """The class is put in front of each factory. `fields` are header flags to compare as well."""

    def register(overrides):
        asked = [query(each) if isinstance(each, str) else each for each in queries or [WWW]]
        CASES.append(pytest.param(overrides, asked, fields, id=overrides.__name__))
        return overrides

    return register


def over_udp(factory, packet):
    udp = Datagrams(factory)
    udp.protocol.datagramReceived(packet, ("127.0.0.1", 5300))
    CLOCK.pump([1] * 3)
    return udp.sent


def connected(factory):
    protocol = factory.buildProtocol(None)
    protocol._reactor = task.Clock()
    protocol.makeConnection(StringTransport())
    return protocol


def over_tcp(factory, packet):
    protocol = connected(factory)
    protocol.dataReceived(len(packet).to_bytes(2) + packet)
    CLOCK.pump([1] * 3)
    factory.seen.append(protocol.transport.disconnecting)
    protocol.connectionLost(None)
    data, packets = protocol.transport.value(), []
    while data:
        end = 2 + int.from_bytes(data[:2])
        packets.append(data[2:end])
        data = data[end:]
    return packets


def gist(packet, fields):
    """All but what the manual lists as different: EDNS, and AA and the SOA in a denial."""
    reply = txdns.Message()
    reply.fromStr(packet)
    records = [
        (section, record.name.name.lower(), record.type, record.cls, record.ttl, record.payload)
        for section in ("answers", "authority", "additional")
        for record in getattr(reply, section)
        if record.type != txdns.OPT and (section, record.type) != ("authority", txdns.SOA)
    ]
    head = reply.id, reply.rCode, reply.trunc, reply.answers and reply.auth
    return head, [getattr(reply, field) for field in fields.split()], reply.queries, records


def behaviour(base, overrides, zone, exchange, queries, fields):
    records = example_records()
    del records[b"child._deleg.example"]
    records[b"www.example"].append(txdns.Record_A("192.0.2.3"))
    records[b"www.example"][1].region = "south"
    kind = type("Application", (overrides, base), {})
    factory = kind([zone(records)], [CacheResolver(reactor=CLOCK)], [Upstream()])
    factory.seen = []
    getattr(factory, "prepare", lambda: None)()
    with capturedLogs():
        sent = [exchange(factory, each.to_wire()) for each in queries]
    return [[gist(packet, fields) for packet in packets] for packets in sent], factory.seen


# The question


@case(WWW, MISSING, "a.test", query(WWW, use_edns=0))
class ReplacesTheQuestionAndPutsItBack:
    def handleQuery(self, message, protocol, address):
        message.asked = message.queries[0]
        message.queries = [txdns.Query(NS)]
        return super().handleQuery(message, protocol, address)

    def gotResolverResponse(self, response, protocol, message, address):
        message.queries = [message.asked]
        for record in response[0]:
            record.name = message.asked.name
        return super().gotResolverResponse(response, protocol, message, address)


@case(query(WWW, "MX"), query(WWW, rdclass="CH"), query("example", "AXFR"))
class ChangesTheQuestionInPlace:
    def handleQuery(self, message, protocol, address):
        asked = message.queries[0]
        asked.name.name, asked.type, asked.cls = b"NS.example", txdns.A, txdns.IN
        return super().handleQuery(message, protocol, address)


@case(WWW, two_questions(), query(opcode=dns.opcode.STATUS))
class ChangesTheMessageOnReceipt:
    def messageReceived(self, message, proto, address=None):
        message.queries, message.opCode, message.id = [txdns.Query(NS)], txdns.OP_QUERY, 8
        super().messageReceived(message, proto, address)


@case()
class ChangesTheQuestionInAllowQuery:
    def allowQuery(self, message, protocol, address):
        message.queries[0] = txdns.Query("a.test")
        return True


@case()
class PutsTheQuestionBackWhileItIsResolved:
    def handleQuery(self, message, protocol, address):
        asked, message.queries = message.queries, [txdns.Query("a.test")]
        super().handleQuery(message, protocol, address)
        message.queries = asked


@case()
class HandsOnOtherMessages:
    def handleQuery(self, message, protocol, address):
        new = txdns.Message(message.id)
        new.timeReceived = message.timeReceived
        for other in copy.copy(message), copy.deepcopy(message), new:
            other.queries = [txdns.Query(NS)]
            super().handleQuery(other, protocol, address)
        super().handleQuery(message, protocol, address)


@case(two_questions())
class KeepsTheFirstQuestion:
    def handleQuery(self, message, protocol, address):
        del message.queries[1:]
        return super().handleQuery(message, protocol, address)


@case(signed())
class ChecksASignatureItself:
    def allowQuery(self, message, protocol, address):
        self.seen.append([record.type for record in message.additional])
        message.additional.clear()
        return True


# Access


@case(WWW, query("example", "AXFR"), query("example", "IXFR"), query(use_edns=1))
class AllowsNothing:
    def allowQuery(self, message, protocol, address):
        self.seen.append((message.queries, address, isinstance(message.timeReceived, float)))
        return False


@case(update(), two_questions(), query(opcode=dns.opcode.NOTIFY), query(opcode=dns.opcode.STATUS))
class RefusesInSilence:
    def allowQuery(self, message, protocol, address):
        return False

    def sendReply(self, protocol, message, address):
        self.seen.append(message.rCode)


@case(WWW, update(), two_questions(), query(use_edns=1), query(rdclass="CH"), "a.test")
class NeverReplies:
    def sendReply(self, protocol, message, address):
        self.seen.append("dropped")


@case(WWW, NS)
class OverridesOnTheInstance:
    def prepare(self):
        send = self.sendReply
        self.allowQuery = lambda message, *_: message.queries[0].name.name == b"www.example"
        self.sendReply = lambda *arguments: (self.seen.append("sent"), send(*arguments))


# Replies of the application's own making


@case(WWW, query(use_edns=0), fields="recAv")
class SendsTheQueryBackWithAnswers:
    def handleQuery(self, message, protocol, address):
        message.answers, message.auth, message.recAv = sections(WWW)[0], True, True
        self.sendReply(protocol, message, address)


@case(WWW, two_questions())
class BuildsItsOwnMessage:
    def handleQuery(self, message, protocol, address):
        reply = txdns.Message(message.id, answer=True)
        reply.queries, reply.timeReceived = message.queries, message.timeReceived
        reply.answers = [sections(each.name.name)[0][0] for each in message.queries]
        self.sendReply(protocol, reply, address)


@case(*[query("version.bind", "TXT", rdclass="CH", use_edns=edns) for edns in (False, 0)])
class AnswersInClassChaos:
    def handleQuery(self, message, protocol, address):
        record = txdns.RRHeader("version.bind", txdns.TXT, txdns.CH, 0, txdns.Record_TXT(b"1"))
        self.gotResolverResponse(([record], [], []), protocol, message, address)


@case(query("example", "AXFR"), query("example", "IXFR"))
class AnswersTransfersItself:
    def handleQuery(self, message, protocol, address):
        soa = outcome(self.resolver.lookupAuthority("example"))[0]
        records = [*soa, *sections(WWW)[0], *soa] * (1 + (message.queries[0].type == txdns.IXFR))
        self.gotResolverResponse((records, [], []), protocol, message, address)


@case(update(), *[query(opcode=code) for code in (1, 2, 4, 9)], fields="opCode")
class HandlesOtherOpcodes:
    def _accept(self, message, protocol, address):
        self.seen.append((message.opCode, len(message.authority)))
        message.answer, message.auth, message.authority = True, True, []
        self.sendReply(protocol, message, address)

    handleInverseQuery = handleStatus = handleNotify = handleOther = _accept


@case(WWW, MISSING, "a.test", "gone.test")
class CallsTwistedsMethodsByName:
    def __init__(self, *arguments):
        DNSServerFactory.__init__(self, *arguments)

    def messageReceived(self, *arguments):
        DNSServerFactory.messageReceived(self, *arguments)

    def sendReply(self, *arguments):
        DNSServerFactory.sendReply(self, *arguments)


# Results


@case(WWW, "WWW.Example", "a.test")
class ReadsTheResolversOwnObjects:
    def gotResolverResponse(self, response, protocol, message, address):
        self.seen += [(r.name.name, getattr(r.payload, "region", None)) for r in response[0]]
        super().gotResolverResponse(response, protocol, message, address)


@case(WWW, "a.test", "a.test")
class ChangesRecordsInPlace:
    def gotResolverResponse(self, response, protocol, message, address):
        response[0].reverse()
        response[0][0].payload = txdns.Record_A("203.0.113.9")
        for record in response[0]:
            record.ttl = 1  # so that it has left the cache when it is asked for again
        response[2].extend(sections(NS)[0])
        super().gotResolverResponse(response, protocol, message, address)
        self.seen.append(self.resolver.resolvers[-1].asked)


@case(query(WWW, "MX"), "a.test")
class ReplacesTheRecords:
    def gotResolverResponse(self, response, protocol, message, address):
        super().gotResolverResponse(sections(WWW), protocol, message, address)


@case(WWW, "a.test", "a.test")
class TurnsAnAnswerIntoAnError:
    def gotResolverResponse(self, response, protocol, message, address):
        self.gotResolverError(Failure(error.DomainError()), protocol, message, address)
        self.seen.append(self.resolver.resolvers[-1].asked)


@case(WWW, NS, "a.test")
class RaisesOnAnAnswer:
    def gotResolverResponse(self, response, protocol, message, address):
        if message.queries[0].name.name == b"www.example":
            raise error.DomainError()
        return task.deferLater(CLOCK, 1, lambda: 1 / 0)

    def gotResolverError(self, failure, protocol, message, address):
        self.seen.append(failure.type)
        super().gotResolverError(failure, protocol, message, address)


@case(MISSING, "timeout.test", "gone.test", "broken.test")
class LooksAtTheFailure:
    def gotResolverError(self, failure, protocol, message, address):
        self.seen.append((failure.type, failure.value.args))
        super().gotResolverError(failure, protocol, message, address)


@case(MISSING, "timeout.test")
class ReplacesTheFailure:
    def gotResolverError(self, failure, protocol, message, address):
        other = KeyError() if failure.check(error.AuthoritativeDomainError) else error.DomainError()
        super().gotResolverError(Failure(other), protocol, message, address)


@case(MISSING, "timeout.test", "broken.test")
class AsksAgainAfterAFailure:
    def gotResolverError(self, failure, protocol, message, address):
        message.queries = [txdns.Query(WWW)]
        return self.handleQuery(message, protocol, address)


@case(WWW, "a.test", MISSING)
class DelaysEveryStep:
    def handleQuery(self, *arguments):
        handled = task.deferLater(CLOCK, 0.5, super().handleQuery, *arguments)
        handled.addCallbacks(self.seen.append, lambda failure: self.seen.append(failure.type))

    def gotResolverResponse(self, *arguments):
        sent = task.deferLater(CLOCK, 0.5, super().gotResolverResponse, *arguments)
        return sent.addCallback(lambda _: "done")

    def gotResolverError(self, failure, *arguments):
        return failure


@case("slow.test")
class SetsADeadline:
    def handleQuery(self, *arguments):
        super().handleQuery(*arguments).addTimeout(1, CLOCK)


# The reply


@case(WWW, query(use_edns=0), MISSING, fields="recAv recDes checkingDisabled authenticData auth")
class ChangesTheHeader:
    def sendReply(self, protocol, message, address):
        message.id, message.rCode, message.trunc, message.auth = 9, txdns.EREFUSED, True, False
        message.recAv = message.recDes = False
        message.checkingDisabled = message.authenticData = True
        super().sendReply(protocol, message, address)


@case(WWW, query(use_edns=0))
class ChangesTheSections:
    def sendReply(self, protocol, message, address):
        message.queries = [txdns.Query(NS)]
        message.authority, message.answers = message.answers, sections(NS)[0]
        super().sendReply(protocol, message, address)
        message.queries = []
        super().sendReply(protocol, message, address)


# Attributes and connections


@case(WWW, "a.test", fields="recAv")
class HidesRecursion:
    def prepare(self):
        self.canRecurse, self.verbose = False, 2


@case(WWW, query(WWW, "ANY"))
class HasAResolverWithOneMethod:
    def prepare(self):
        self.resolver = self

    def query(self, query):
        return defer.succeed(sections(query.name.name))


@case(WWW, MISSING)
class WrapsItsChain:
    def prepare(self):
        ask = self.resolver.query
        self.resolver.query = lambda query: self.seen.append(query) or ask(query)


@case(WWW, "a.test")
class HasAChainOfItsOwn:
    class Chain(ResolverChain):
        def lookupAddress(self, name, timeout=None):
            return super().lookupAddress(name.replace(b"www", b"ns"), timeout)

    def prepare(self):
        self.resolver = self.Chain(self.resolver.resolvers)


@case("a.test", "a.test")
class GetsItsCacheAndClientLater:
    def prepare(self):
        self.cache = CacheResolver(reactor=CLOCK)
        self.resolver = ResolverChain([self.cache, Upstream()])

    def sendReply(self, protocol, message, address):
        self.seen.append(message.answers[0].payload)


@case("a.test", "a.test")
class TurnsItsCacheOff:
    def prepare(self):
        self.cache = None


@case()
class WatchesConnections:
    def buildProtocol(self, addr):
        protocol = super().buildProtocol(addr)
        self.seen.append((isinstance(protocol, txdns.DNSProtocol), protocol.factory is self))
        return protocol

    def connectionMade(self, protocol):
        super().connectionMade(protocol)
        self.seen.append(self.connections == [protocol])

    def connectionLost(self, protocol):
        super().connectionLost(protocol)
        self.seen.append(list(self.connections))

    def sendReply(self, protocol, message, address):
        super().sendReply(protocol, message, address)
        if address is None:
            protocol.transport.loseConnection()


@case()
class HasAProtocolThatChangesReplies:
    class protocol(txdns.DNSProtocol):
        def writeMessage(self, message):
            del message.answers[1:]
            super().writeMessage(message)


# Authorities


@case(WWW, query(WWW, "ANY"))
class PatchesAnAuthoritysTable:
    def prepare(self):
        zone = self.resolver.resolvers[0]
        zone.typeToMethod[txdns.A] = lambda name, timeout: sections(name)
        zone.lookupAllRecords = lambda name, timeout: defer.succeed(sections(name, "203.0.113.2"))


@case(WWW, MISSING)
class PatchesAnAuthoritysLookup:
    def prepare(self):
        self.resolver.resolvers[0]._lookup = lambda name, *_: defer.succeed(sections(name))


@pytest.mark.parametrize("exchange", [over_udp, over_tcp])
@pytest.mark.parametrize(("overrides", "queries", "fields"), CASES)
def test_a_subclass_behaves_as_over_twisteds_factory(overrides, queries, fields, exchange):
    expected = behaviour(DNSServerFactory, overrides, StockTable, exchange, queries, fields)
    assert any(expected[0]) or expected[1]
    for zone in StockTable, Table:
        assert behaviour(Ours, overrides, zone, exchange, queries, fields) == expected


@pytest.mark.parametrize("zone", [StockTable, Table])
@pytest.mark.parametrize("hook", ["gotResolverResponse", "sendReply", "lookupZone", "query"])
def test_what_is_hidden_from_a_transfer_stays_hidden(zone, hook):
    def hide(found):
        found[0][:] = [record for record in found[0] if record.name.name != b"www.example"]
        return found

    class Hiding:
        def prepare(self):
            owner = self if hasattr(self, hook) else self.resolver.resolvers[0]
            method = getattr(owner, hook)
            wrappers = {
                "gotResolverResponse": lambda found, *rest: method(hide(found), *rest),
                "sendReply": lambda to, reply, at: hide([reply.answers]) and method(to, reply, at),
            }
            wrapper = wrappers.get(hook, lambda *given: method(*given).addCallback(hide))
            setattr(owner, hook, wrapper)
            if hook == "lookupZone":
                owner.typeToMethod[txdns.AXFR] = wrapper

    transfer = [query("example", "AXFR")]
    expected = behaviour(DNSServerFactory, Hiding, StockTable, over_tcp, transfer, "")
    assert behaviour(Ours, Hiding, zone, over_tcp, transfer, "") == expected
    assert [record[2] for record in expected[0][0][0][-1]] == [6, 2, 1, 6]


def test_any_authority_may_be_transferred_but_no_client():
    class Database(ResolverBase):
        def lookupZone(self, name, timeout=None):
            return StockTable(example_records()).lookupZone(name)

    packet = query("example", "AXFR").to_wire()
    for factory, code in (Ours([Database()]), 0), (Ours(clients=[Database()]), rcode.NOTAUTH):
        factory.seen = []
        (reply,) = over_tcp(factory, packet)
        assert (reply[3] & 15, bool(reply[7])) == (code, not code)


@pytest.mark.parametrize("verdict", [False, defer.succeed])
def test_no_rewriting_or_fallback_gets_around_allow_transfer(verdict):
    class Rewriting(IdelegServerFactory):
        def allowTransfer(self, message, protocol, address):
            return verdict and verdict(False)

        def handleQuery(self, message, protocol, address):
            other = txdns.Message(message.id)
            other.addQuery(b"example", txdns.AXFR)
            super().handleQuery(other, protocol, address)

        def gotResolverError(self, failure, protocol, message, address):
            DNSServerFactory.handleQuery(self, message, protocol, address)

    factory = Rewriting([Table(example_records())])
    factory.seen = []
    (reply,) = over_tcp(factory, query().to_wire())
    assert (reply[3] & 15, reply[7]) == (rcode.REFUSED, 0)


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize("cls", [txdns.IN, txdns.CH])
def test_an_applications_records_get_edns_and_truncation(cls, count):
    class Own(IdelegServerFactory):
        def handleQuery(self, message, protocol, address):
            texts = [txdns.Record_TXT(b"%020d" % number) for number in range(count)]
            records = [txdns.RRHeader(WWW, txdns.TXT, cls, 0, text) for text in texts]
            self.gotResolverResponse((records, [], []), protocol, message, address)

    reply = ask(Own(), WWW, "TXT", rdclass=cls, use_edns=0)
    assert (reply.edns, bool(reply.flags & flags.TC), len(reply.answer)) == (
        0,
        count > 1,
        count == 1,
    )


def test_an_applications_opt_record_takes_the_place_of_ours():
    class Identified(IdelegServerFactory):
        def sendReply(self, protocol, message, address):
            nsid = txdns.UnknownRecord(b"\0\3\0\2id")
            message.additional.append(txdns.RRHeader(b"", txdns.OPT, 1400, 0, nsid))
            super().sendReply(protocol, message, address)

    factory = Identified([Table(example_records())])
    reply = ask(factory, WWW, use_edns=0)
    assert (reply.payload, reply.options[0].to_wire(), len(reply.answer)) == (1400, b"id", 1)
    assert ask(factory, WWW).edns == -1


def test_a_reply_is_held_to_its_max_size():
    class Small(IdelegServerFactory):
        def allowQuery(self, message, protocol, address):
            message.maxSize = 40
            return True

    assert ask(Small([Table(example_records())]), WWW).flags & flags.TC


def test_nxdomain_after_an_alias_does_not_outlive_the_alias(tmp_path):
    class Replacing(IdelegServerFactory):
        def gotResolverResponse(self, response, protocol, message, address):
            response[0][0].ttl = 5
            replaced = sections(WWW) if message.queries[0].type == txdns.A else response
            super().gotResolverResponse(replaced, protocol, message, address)

    (tmp_path / "example").write_text(ZONE_FILE)
    factory = Replacing([ZoneAuthority(tmp_path / "example")])
    codes = [ask(factory, "dangling.example", rtype).rcode() for rtype in ("A", "MX")]
    assert codes == [rcode.NOERROR, rcode.NXDOMAIN]


@pytest.mark.parametrize("method", ["query", "_lookup", "lookupAddress"])
@pytest.mark.parametrize("place", ["subclass", "instance", "base class", "patch", "ZoneAuthority"])
@pytest.mark.parametrize("kind", [DNSServerFactory, IdelegServerFactory])
def test_an_authority_is_asked_through_its_override(kind, place, method, tmp_path, monkeypatch):
    stock = {"base class": FileAuthority, "ZoneAuthority": ZoneAuthority}.get(place, Table)
    inherited = getattr(stock, method)

    def override(self, asked, *rest):
        if WWW in str(asked):
            return defer.succeed(sections(WWW))
        return inherited(self, asked, *rest)

    if place == "ZoneAuthority":
        (tmp_path / "example").write_text(ZONE_FILE)
        zone = type("Own", (ZoneAuthority,), {method: override})(tmp_path / "example")
    elif place == "base class":
        existing = type("Existing", (StockTable,), {method: override})
        zone = type("Own", (IdelegAuthorityMixin, existing), {})(example_records())
    elif place == "subclass":
        zone = type("Own", (Table,), {method: override})(example_records())
    elif place == "patch":
        monkeypatch.setattr(IdelegAuthorityMixin, method, override)
        zone = Table(example_records())
    else:
        zone = Table(example_records())
        setattr(zone, method, override.__get__(zone))
        ResolverBase.__init__(zone)  # it binds the lookup methods
    factory = kind([zone])
    assert ask(factory, WWW).answer[0][0].address == "203.0.113.1"
    assert ask(factory, NS).answer[0][0].address == "192.0.2.1"
    assert listed(ask(factory, "a.child.example").authority)[1] == "child._deleg.example. IDELEG"


def test_a_base_class_behind_the_mixin_keeps_its_say_in_transfers():
    class Existing(StockTable):
        def lookupZone(self, name, timeout=10):
            return defer.fail(error.DomainError(name))

    factory = Ours([type("Own", (IdelegAuthorityMixin, Existing), {})(example_records())])
    factory.seen = []
    assert over_tcp(factory, query("example", "AXFR").to_wire())[0][3] & 15 == rcode.NOTAUTH


@pytest.mark.parametrize("kind", [DNSServerFactory, IdelegServerFactory])
def test_an_application_may_ask_over_a_clients_connection(kind):
    protocol = connected(kind())
    asking = protocol.query([txdns.Query(WWW)])
    reply = dns.message.make_response(dns.message.from_wire(protocol.transport.value()[2:]))
    protocol.dataReceived(reply.to_wire(prepend_length=True))
    assert outcome(asking).id == reply.id


def test_a_connection_that_the_application_ends_is_not_held_open():
    factory = type("Own", (WatchesConnections, IdelegServerFactory), {"seen": []})()
    protocol = connected(factory)
    assert protocol.transport.producer is protocol
    protocol.dataReceived(query().to_wire(prepend_length=True))
    assert protocol.transport.producer is None
