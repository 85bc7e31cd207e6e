"""Zone text for the tests of the reader, the signer and the commands."""

import contextlib
import io
from typing import NamedTuple

from hypothesis import strategies as st

from ideleg_twisted.cli.main import main
from ideleg_twisted.records.presentation import rrset_lines

# Five lines: whatever a test adds begins on line 6.
HEAD = """\
$ORIGIN example.
$TTL 3600
@ SOA ns zonemaster 1 7200 900 604800 300
@ NS ns
ns A 192.0.2.1
"""
DIGEST = "ab" * 32

# A sound zone with every shape that a signer has to tell apart.
SAMPLE = f"""{HEAD}\
*._deleg IDELEG 0 .
secure._deleg IDELEG 1 NS.secure alpn=dot,h2 dohpath=/q{{?dns}} ipv4hint=192.0.2.2
secure NS NS.secure
secure DS 1 13 2 {DIGEST}
ns.secure A 192.0.2.2
built._deleg IDELEG 1 ns.built ipv4hint=192.0.2.3 ipv6hint=2001:db8::3
aliased._deleg IDELEG 0 operator
aliased NS ns
_dns.operator SVCB 1 ns alpn=h2 dohpath=/dns-query{{?dns}}
legacy.only NS legacy.only
legacy.only A 192.0.2.4
*.wild TXT "a wildcard" "caf\\195\\169; \\"quoted\\""
www.deep.down CNAME NS
moved DNAME elsewhere.test.
@ MX 10 NS
odd\\.label TYPE1234 \\# 2 abcd
"""


def lines_of(content):
    return sorted(line for rrset in content.rrsets() for line in rrset_lines(rrset))


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def ideleg(*words):
    """Run the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(word) for word in words])
        except SystemExit as end:
            status = end.code
    return Outcome(status, out.getvalue(), err.getvalue())


_SPLINTERS = [
    *'()";\\ \t\n.@$*=,-+_019aZ{}\x00\x1b\xe9\xa0\u0663\ufeff\udce9',
    *["\\#", "\\999", "99999999999", "$TTL", "$ORIGIN", "IN", "CNAME", "RRSIG", "SOA", "x" * 64],
]


def mutated(text):
    return st.randoms(use_true_random=True).map(lambda random: mutate(text, random))


def mutate(text, random):
    """The text with a few stretches cut out, replaced or copied from elsewhere in it."""
    for _ in range(random.randint(1, 3)):
        at, source = random.randint(0, len(text)), random.randint(0, len(text))
        piece = random.choice(["", random.choice(_SPLINTERS), text[source : source + 12]])
        text = text[:at] + piece + text[at + random.choice([0, 0, 1, 1, 2, 9]) :]
    return text
