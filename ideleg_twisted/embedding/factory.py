"""A `DNSServerFactory` that speaks today's DNS."""

# The methods inherited from Twisted have no annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable
from typing import Any

from twisted.internet.defer import Deferred
from twisted.logger import Logger
from twisted.names import dns, error
from twisted.names.server import DNSServerFactory
from twisted.python.failure import Failure

from ideleg_twisted.authority.transfers.outgoing import transfer_messages
from ideleg_twisted.authority.zone_resolver import Sections, overrides
from ideleg_twisted.embedding import messages
from ideleg_twisted.embedding.routing import Request, Router, failure, zone_content
from ideleg_twisted.embedding.stream import StreamProtocol
from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import rrset_lines
from ideleg_twisted.wire import header
from ideleg_twisted.wire.edns import ErrorCode
from ideleg_twisted.wire.exchange import TCP, UDP
from ideleg_twisted.wire.query import Query, read_query
from ideleg_twisted.wire.render import Response, render

MAX_CONNECTIONS = 500  # half of the usual limit on open files

_HANDLERS = {
    dns.OP_QUERY: "handleQuery",
    dns.OP_INVERSE: "handleInverseQuery",
    dns.OP_STATUS: "handleStatus",
    dns.OP_NOTIFY: "handleNotify",
}
_REPLY_HOOKS = "gotResolverResponse", "gotResolverError", "sendReply", "_responseFromMessage"

log = Logger()


class IdelegServerFactory(DNSServerFactory):
    """Takes the arguments and the place of `DNSServerFactory`, and calls the same methods.

    It adds EDNS, DNSSEC records for clients that set DO, truncation, and correct flags and rcodes.
    Zone transfers are refused, unless a subclass's `allowTransfer` allows them.
    """

    protocol = StreamProtocol

    def __init__(
        self,
        authorities: Iterable[Any] | None = None,
        caches: Iterable[Any] | None = None,
        clients: Iterable[Any] | None = None,
        verbose: int = 0,
    ) -> None:
        caches, clients = list(caches or ()), list(clients or ())
        super().__init__(authorities, caches, clients, verbose)
        self._router = Router(caches, clients)

    def allowTransfer(self, message: dns.Message, protocol: Any, address: Any) -> bool:
        """Whether to answer this AXFR or IXFR. The arguments are those of `allowQuery`."""
        return False

    def buildProtocol(self, addr: Any) -> Any:
        return super().buildProtocol(addr) if len(self.connections) < MAX_CONNECTIONS else None

    def messageReceived(self, message: Any, proto: Any, address: Any = None) -> None:
        if message.answer:
            return  # a reply to a reply could go back and forth for ever
        message.timeReceived = time.time()
        packet = getattr(message, "_packet", None) or messages.packet_of(message)
        query = read_query(packet, UDP if address else TCP)
        handler = _HANDLERS.get(message.opCode, "handleOther")
        if isinstance(query, Query):
            message._request = Request(query, _client(proto, address))
            self._log_query(message._request)
        elif message.opCode in (dns.OP_QUERY, dns.OP_NOTIFY) or not overrides(
            self, DNSServerFactory, [handler]
        ):
            self._write(proto, query, address)
            return
        if self.allowQuery(message, proto, address):
            getattr(self, handler)(message, proto, address)
        else:
            message.rCode = dns.EREFUSED
            self.sendReply(proto, message, address)

    def handleQuery(self, message: Any, protocol: Any, address: Any) -> Deferred[None]:
        handled: Deferred[None]
        if hasattr(message, "_request"):
            handled = Deferred.fromCoroutine(self._handle(message, protocol, address))
            return handled.addErrback(self._failed, protocol, message, address)
        handled = super().handleQuery(message, protocol, address)
        return handled

    def gotResolverResponse(
        self, response: Sections, protocol: Any, message: Any, address: Any
    ) -> None:
        if (ours := _our_response(message)) is None or _is_error(ours):
            super().gotResolverResponse(response, protocol, message, address)
        else:
            self.sendReply(protocol, self._reply(message, ours, response), address)

    def gotResolverError(self, failure: Failure, protocol: Any, message: Any, address: Any) -> None:
        if (ours := _our_response(message)) is None or not _is_error(ours):
            super().gotResolverError(failure, protocol, message, address)
        else:
            sections = messages.sections_of(ours, message._request.query.dnssec_ok)
            self.sendReply(protocol, self._reply(message, ours, sections), address)

    def sendReply(self, protocol: Any, message: Any, address: Any) -> None:
        if (request := getattr(message, "_request", None)) is None:
            message.answer = True
            self._write(protocol, message.toStr(), address)
            return
        response = messages.response_from_message(message)
        if request.response and request.response.rcode == response.rcode:
            response.options = request.response.options
        self._send(protocol, request, response, address)

    def _responseFromMessage(self, message: Any, *arguments: Any, **keywords: Any) -> Any:
        reply = super()._responseFromMessage(message, *arguments, **keywords)
        reply._request = getattr(message, "_request", None)
        return reply

    async def _handle(self, message: Any, protocol: Any, address: Any) -> None:
        request: Request = message._request
        query = request.query
        if (response := _refusal(query)) is None:
            if query.rtype in (types.AXFR, types.IXFR):
                response = await self._transfer(message, protocol, address)
            else:
                response = await self._router.answer(self.resolver, self.cache, request)
        if response is None:
            return
        # Twisted's record objects are made only for a subclass that would look at them.
        if not overrides(self, IdelegServerFactory, _REPLY_HOOKS):
            self._send(protocol, request, response, address)
            return
        request.response = response
        if _is_error(response):
            reason = messages.error_for(response, message.queries[0].name.name)
            self.gotResolverError(Failure(reason), protocol, message, address)
        else:
            sections = messages.sections_of(response, query.dnssec_ok)
            self.gotResolverResponse(sections, protocol, message, address)

    async def _transfer(self, message: Any, protocol: Any, address: Any) -> Response | None:
        """None once the transfer is under way."""
        query = message._request.query
        if not self.allowTransfer(message, protocol, address):
            return failure(header.REFUSED, ErrorCode.PROHIBITED)
        if (content := await zone_content(self.resolver, query)) is None:
            return failure(header.NOTAUTH, ErrorCode.NOT_AUTHORITATIVE)
        if address and query.rtype == types.AXFR:
            return failure(header.NOTIMP, ErrorCode.NOT_SUPPORTED, "AXFR needs TCP")
        if address:  # the SOA alone sends the client to TCP (RFC 1995 §2)
            return Response(flags=header.AA, answer=[content.soa])
        if isinstance(protocol, StreamProtocol):
            protocol.send_transfer(transfer_messages(query, content))
        else:
            for packet in transfer_messages(query, content):
                self._write(protocol, packet, address)
        return None

    def _failed(self, reason: Failure, protocol: Any, message: Any, address: Any) -> None:
        message._request.response = None
        if reason.check(error.DomainError, error.AuthoritativeDomainError):
            self.gotResolverError(reason, protocol, message, address)
            return
        name = names.to_text(message._request.query.name)
        log.failure("While answering a query for {name}", reason, name=name)
        self._send(protocol, message._request, Response(header.SERVFAIL), address)

    def _reply(self, message: Any, ours: Response, sections: Sections) -> Any:
        reply = self._responseFromMessage(message, ours.rcode, *map(list, sections))
        reply.auth = bool(ours.flags & header.AA)
        if ours.flags & header.AD:  # it does not hold for records that a subclass has changed
            validated = messages.sections_of(ours, message._request.query.dnssec_ok)
            reply.authenticData = (reply.answers, reply.authority) == validated[:2]
        return reply

    def _send(self, protocol: Any, request: Request, response: Response, address: Any) -> None:
        response.flags |= header.RA if self.canRecurse else 0
        if self.verbose > 1:
            lines = [line for rrset in response.answer for line in rrset_lines(rrset)]
            rcode = header.rcode_to_text(response.rcode)
            log.info(
                "Replying {rcode}: {answer}", rcode=rcode, answer="; ".join(lines) or "no answer"
            )
        self._write(protocol, render(request.query, response), address)

    def _write(self, protocol: Any, packet: bytes | None, address: Any) -> None:
        if not packet or _is_closed(protocol):
            return
        message = messages.message_for(protocol, packet)
        if address is None:
            protocol.writeMessage(message)
            return
        # A full send buffer, or a source that cannot be replied to, means one more lost datagram.
        with contextlib.suppress(OSError):
            protocol.writeMessage(message, address)

    def _log_query(self, request: Request) -> None:
        if self.verbose:
            log.info(
                "{type} query for {name} from {client}",
                type=types.to_text(request.query.rtype),
                name=names.to_text(request.query.name),
                client=request.client,
            )


def _client(protocol: Any, address: Any) -> str:
    """Like `DNSServerFactory`, this asks no more of a protocol than `writeMessage`."""
    if address:
        return str(address[0])
    transport = getattr(protocol, "transport", None)
    return getattr(transport.getPeer(), "host", "") if transport else ""


def _is_closed(protocol: Any) -> bool:
    return isinstance(protocol, dns.DNSMixin) and getattr(protocol, "transport", None) is None


def _our_response(message: Any) -> Response | None:
    request: Request | None = getattr(message, "_request", None)
    return request.response if request else None


def _is_error(response: Response) -> bool:
    """Whether twisted.names would have it as a failure, which has no room for an alias."""
    return response.rcode != header.NOERROR and not response.answer


def _refusal(query: Query) -> Response | None:
    if query.tsig_at:
        return Response(header.NOTAUTH)  # we have no key at all
    if query.rclass != types.CLASS_IN:
        return failure(header.REFUSED, ErrorCode.NOT_SUPPORTED)
    if types.is_meta(query.rtype) and query.rtype not in (types.ANY, types.AXFR, types.IXFR):
        return failure(header.NOTIMP, ErrorCode.NOT_SUPPORTED)
    return None
