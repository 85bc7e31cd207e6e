"""What a rule that names a network means."""

import pytest

from ideleg_twisted.options import values
from ideleg_twisted.wire.access import AddressSet
from tests.support.transfers import log_lines


@pytest.mark.parametrize(
    ("rule", "inside", "outside", "warning"),
    [
        ("192.0.2.0/24", "::ffff:192.0.2.9", "192.0.3.0", None),
        ("::/0", "2001:db8::1", "192.0.2.1", None),
        ("::ffff:192.0.2.1", "192.0.2.1", "192.0.2.2", None),
        ("::FFFF:c000:200/120", "192.0.2.255", "192.0.3.0", None),
        ("::ffff:0:0/96", "203.0.113.1", "::1", None),
        ("192.0.2.1/2", "203.0.113.1", "10.0.0.1", "all of 192.0.0.0/2"),
        ("2001:db8::1/12", "2002::1", "3fff::1", "all of 2000::/12"),
        ("::ffff:192.0.2.1/120", "192.0.2.9", "192.0.3.0", "all of 192.0.2.0/24"),
        ("fe80::1%eth0", "fe80::1%eth1", "fe80::2%eth0", "every link"),
        ("::192.0.2.1", "::c000:201", "192.0.2.1", "no IPv4 address"),
        ("0.0.0.0", "0.0.0.0", "192.0.2.1", "every address is 0.0.0.0/0"),
    ],
)
@pytest.mark.parametrize("read", [str, values.network])
def test_a_rule_works_as_meant_or_draws_one_warning(read, rule, inside, outside, warning):
    with log_lines() as lines:
        networks = AddressSet([read(rule)])
    assert inside in networks and outside not in networks
    assert [warning in line and rule in line for line in lines] == [True] * bool(warning)


def test_a_mapped_network_with_an_ipv4_prefix_length_is_rejected():
    with pytest.raises(ValueError, match="from /96 to /128"):
        values.network("::ffff:192.0.2.0/24")
