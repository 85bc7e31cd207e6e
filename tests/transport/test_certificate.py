"""Certificates that load, but with which no handshake can succeed."""

import datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from pytest_twisted import ensureDeferred

from ideleg_twisted.transport.listeners import Certificate, ListenError
from ideleg_twisted.wire.exchange import H3, QUIC, TLS
from tests.support.processes import HOST
from tests.support.transport import text_of


def write(path, key=None, filler=0):
    key = key or ec.generate_private_key(ec.SECP256R1())
    name, now = x509.Name.from_rfc4514_string("CN=a"), datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now).add_extension(
        x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999"), bytes(filler)), False
    )
    digest = None if isinstance(key, ed25519.Ed25519PrivateKey) else hashes.SHA256()
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(builder.sign(key, digest).public_bytes(pem) + secret)
    return path, path


@pytest.mark.parametrize("transport", [QUIC, H3])
@pytest.mark.parametrize(
    "flaw", [{"key": ec.generate_private_key(ec.SECP521R1())}, {"filler": 17000}]
)
@ensureDeferred
async def test_what_quic_cannot_use_is_refused_only_where_it_is_served(
    rig, tmp_path, transport, flaw
):
    file = tmp_path / "both.pem"
    certificate = Certificate(*write(file))
    endpoint = rig.listen(transport, certificate=certificate)._replace(verify=False)
    write(file, **flaw)
    with pytest.raises(ListenError, match="QUIC needs"):
        certificate.reload()
    assert text_of(await rig.ask(endpoint)) == HOST
    with pytest.raises(ListenError, match="QUIC needs"):
        rig.listen(transport, certificate=Certificate(file, file))
    endpoint = rig.listen(TLS, certificate=Certificate(file, file))._replace(verify=False)
    assert text_of(await rig.ask(endpoint)) == HOST


@pytest.mark.parametrize(
    "key",
    [
        rsa.generate_private_key(65537, 2048),
        ec.generate_private_key(ec.SECP384R1()),
        ed25519.Ed25519PrivateKey.generate(),
    ],
)
def test_the_other_usual_keys_serve_quic_even_with_a_long_chain(tmp_path, key):
    certificate = Certificate(*write(tmp_path / "both.pem", key, 14000))
    certificate.use_for_quic()
    assert certificate.identity.key.public_key() == key.public_key()


def test_a_key_that_tls_cannot_sign_with_is_refused(tmp_path):
    with pytest.raises(ListenError, match="TLS failed"):
        Certificate(*write(tmp_path / "both.pem", ec.generate_private_key(ec.SECP256K1())))
