"""BIND's `key` statement, as `tsig-keygen` writes it, and the `keys` of its `server` statement."""

from __future__ import annotations

import base64

import dns.tsig
from dns.tsig import Key

from ideleg_twisted.records import names
from ideleg_twisted.transfers.keyring import Keyring
from ideleg_twisted.wire.access import AddressSet
from ideleg_twisted.zone.files.bind_config import PUNCTUATION, Tokens

ALGORITHMS = {
    "hmac-md5": dns.tsig.HMAC_MD5,
    "hmac-md5.sig-alg.reg.int": dns.tsig.HMAC_MD5,
    "hmac-sha1": dns.tsig.HMAC_SHA1,
    "hmac-sha224": dns.tsig.HMAC_SHA224,
    "hmac-sha256": dns.tsig.HMAC_SHA256,
    "hmac-sha384": dns.tsig.HMAC_SHA384,
    "hmac-sha512": dns.tsig.HMAC_SHA512,
}


def parse_key_file(text: str, file: str) -> Keyring:
    """Raises `ValueError` with file, line and cause. The message never shows a secret."""
    tokens = Tokens(text)
    try:
        return _Parser(tokens).parse()
    except ValueError as error:
        raise ValueError(f"{file}:{tokens.line}: {error}") from None


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._keyring = Keyring()
        self._servers: list[tuple[AddressSet, bytes | None, int]] = []

    def parse(self) -> Keyring:
        for token in self._tokens:
            if token.lower() == "key":
                self._key()
            elif token.lower() == "server":
                self._server()
            else:
                raise ValueError("expected a key statement, as tsig-keygen writes it")
        keys = self._keyring.keys
        if not keys:
            raise ValueError("the file has no key")
        self._servers.sort(key=lambda server: -server[0].networks[0].prefixlen)
        for network, name, self._tokens.line in self._servers:  # noqa: B020
            if name is not None and name not in keys:
                raise ValueError(f"there is no key {names.to_text(name)}")
            self._keyring.peers.append((network, None if name is None else keys[name]))
        return self._keyring

    def _key(self) -> None:
        name = names.from_text(self._tokens.word("the key's name"))
        if name in self._keyring.keys:
            raise ValueError(f"the key {names.to_text(name)} is defined twice")
        self._tokens.expect("{")
        algorithm = secret = None
        while (clause := self._tokens.expect("algorithm", "secret", "}")) != "}":
            if clause == "secret":
                secret = _decode_secret(self._tokens.word("the secret"))
            elif not (
                algorithm := ALGORITHMS.get(self._tokens.word("the algorithm").lower().rstrip("."))
            ):
                raise ValueError(
                    "the algorithm is not hmac-sha256, -384, -512, -224, -sha1 or -md5"
                )
            self._tokens.expect(";")
        if not algorithm or not secret:
            raise ValueError(f"the key {names.to_text(name)} needs an algorithm and a secret")
        self._tokens.expect(";")
        self._keyring.keys[name] = Key(names.to_dnspython(name), secret, algorithm)

    def _server(self) -> None:
        network = AddressSet([self._tokens.word("the server's address")])
        if any(other.networks == network.networks for other, _, _ in self._servers):
            raise ValueError(f"the server {network.networks[0]} is defined twice")
        line, name = self._tokens.line, None
        self._tokens.expect("{")
        if self._tokens.expect("keys", "}") == "keys":
            name = self._key_reference()
            self._tokens.expect(";")
            self._tokens.expect("}")
        self._tokens.expect(";")
        self._servers.append((network, name, line))

    def _key_reference(self) -> bytes:
        """BIND takes both `keys name` and `keys { name; }`."""
        token = self._tokens.next() or ";"
        if token == "{":
            token = self._tokens.word("a key's name")
            self._tokens.expect(";")
            self._tokens.expect("}")
        elif token in PUNCTUATION:
            raise ValueError("expected a key's name")
        return names.from_text(token)


def _decode_secret(text: str) -> bytes:
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        raise ValueError("the secret is not base64") from None
