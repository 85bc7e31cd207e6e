import dns.edns
import dns.message
import dns.rcode
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.wire import edns
from ideleg_twisted.wire.cookies import CookieJar
from ideleg_twisted.wire.exchange import UDP
from ideleg_twisted.wire.query import read_query
from tests.support.transfers import make_zone

SECRET = bytes.fromhex("e5e973e5a6b2a43f48e7dc849e37bfcf")
CLIENT = "198.51.100.100"
ISSUED = 1559731985
COOKIE = bytes.fromhex("2464c4abcf10c957010000005cf79f111f8130c3eee29480")


def packet_with(cookie, has_question=True):
    options = [dns.edns.GenericOption(edns.COOKIE, cookie)]
    message = dns.message.make_query("www.example.", "TXT", options=options)
    if not has_question:
        message.question = []
    return message.to_wire()


def ask(cookie, now=ISSUED, client=CLIENT, secret=SECRET, has_question=True):
    responder = AuthorityResponder([make_zone()], cookies=CookieJar(secret, lambda: now))
    return dns.message.from_wire(responder.respond(packet_with(cookie, has_question), client, UDP))


def cookie_in(reply):
    (option,) = reply.options
    return option.to_wire()


def is_valid(cookie, now=ISSUED, client=CLIENT, secret=SECRET):
    return CookieJar(secret, lambda: now).is_valid(read_query(packet_with(cookie), UDP), client)


@pytest.mark.parametrize(
    ("secret", "client", "now", "sent", "expected"),
    [
        (SECRET.hex(), CLIENT, ISSUED, COOKIE[:8].hex(), COOKIE.hex()),
        (
            SECRET.hex(),
            CLIENT,
            1559734385,
            COOKIE.hex(),
            "2464c4abcf10c957010000005cf7a871d4a564a1442aca77",
        ),
        (
            SECRET.hex(),
            "203.0.113.203",
            1559734700,
            "fc93fc62807ddb8601abcdef5cf78f71a314227b6679ebf5",
            "fc93fc62807ddb86010000005cf7a9acf73a7810aca2381e",
        ),
        (
            "445536bcd2513298075a5d379663c962",
            "2001:db8:220:1:59de:d0f4:8769:82b8",
            1559741961,
            "22681ab97d52c298010000005cf7c57926556bd0934c72f8",
            "22681ab97d52c298010000005cf7c609a6bb79d16625507a",
        ),
    ],
)
def test_the_vectors_of_rfc_9018(secret, client, now, sent, expected):
    reply = ask(bytes.fromhex(sent), now, client, bytes.fromhex(secret))
    assert cookie_in(reply).hex() == expected
    assert reply.answer


def test_reserved_octets_are_hashed_as_they_came():
    cookie = bytes.fromhex("fc93fc62807ddb8601abcdef5cf78f71a314227b6679ebf5")
    assert is_valid(cookie, 1559727985, "203.0.113.203")


def test_a_young_cookie_is_echoed():
    assert cookie_in(ask(COOKIE, ISSUED + 1800)) == COOKIE


@pytest.mark.parametrize(
    ("age", "valid"), [(-301, False), (-300, True), (3600, True), (3601, False)]
)
def test_a_cookie_lasts_an_hour(age, valid):
    assert is_valid(COOKIE, ISSUED + age) is valid


def test_a_cookie_outlasts_the_wrap_of_its_timestamp():
    assert is_valid(cookie_in(ask(COOKIE[:8], 2**32 - 10)), 2**32 + 10)


def test_a_cookie_is_bound_to_the_address_and_the_secret():
    assert is_valid(COOKIE, client=f"::ffff:{CLIENT}")
    assert not is_valid(COOKIE, client="198.51.100.101")
    assert not is_valid(COOKIE, secret=bytes(16))


@pytest.mark.parametrize("size", [0, 7, 9, 15, 41])
def test_a_cookie_of_an_impossible_size_gets_formerr(size):
    assert ask(bytes(size)).rcode() == dns.rcode.FORMERR


@pytest.mark.parametrize(
    ("cookie", "rcode"),
    [(COOKIE[:8], "NOERROR"), (COOKIE, "NOERROR"), (COOKIE[:8] + bytes(16), "BADCOOKIE")],
)
def test_a_query_with_no_question_fetches_a_cookie(cookie, rcode):
    reply = ask(cookie, has_question=False)
    assert (reply.rcode().name, cookie_in(reply)) == (rcode, COOKIE)


@given(st.binary(min_size=8, max_size=32))
def test_any_other_server_cookie_is_replaced_and_costs_no_answer(theirs):
    reply = ask(COOKIE[:8] + theirs)
    assert reply.answer
    assert cookie_in(reply) == COOKIE


def test_one_jar_answers_a_repeated_cookie_by_the_time_and_the_address():
    times = [ISSUED, ISSUED, ISSUED + 1800, ISSUED + 1801]
    jar = CookieJar(SECRET, iter(times).__next__)
    clients = CLIENT, "198.51.100.101", CLIENT, CLIENT
    echoed = [jar.reply_option(COOKIE, client)[4:] == COOKIE for client in clients]
    assert echoed == [True, False, True, False]
