"""A service that has shed its privileges may be unable to read its own installation."""

import pickle
import subprocess
import sys

from ideleg_twisted.dnssec.signing import sign_rrset
from ideleg_twisted.dnssec.verify import SUPPORTED_ALGORITHMS
from tests.support.records import rrset
from tests.support.simulation import key_of

CONFINED = """
import pickle, sys
from ideleg_twisted.dnssec.verify import verify_signature
from ideleg_twisted.service.process import import_ahead

signed = pickle.load(sys.stdin.buffer)
import_ahead(encrypted_transports=False)
sys.meta_path.clear()
print(sum(verify_signature(rrset, rrset.signatures[0], dnskey) for rrset, dnskey in signed))
"""


def test_every_algorithm_validates_with_no_further_import():
    keys = [key_of("example.", algorithm) for algorithm in SUPPORTED_ALGORITHMS]
    data = rrset("example.", "TXT", "x")
    signed = [(sign_rrset(data, [key], 0, 1), key.dnskey) for key in keys]
    command = [sys.executable, "-c", CONFINED]
    result = subprocess.run(command, input=pickle.dumps(signed), capture_output=True, check=False)
    assert (result.stdout, result.stderr) == (b"%d\n" % len(keys), b"")
