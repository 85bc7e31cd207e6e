"""BIND's `key` statement, as `tsig-keygen` writes it, and the `keys` of its `server` statement."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator

import dns.tsig
from dns.tsig import Key

from ideleg_twisted.authority.transfers.keyring import Keyring
from ideleg_twisted.records import names
from ideleg_twisted.wire.access import AddressSet

ALGORITHMS = {
    "hmac-md5": dns.tsig.HMAC_MD5,
    "hmac-md5.sig-alg.reg.int": dns.tsig.HMAC_MD5,
    "hmac-sha1": dns.tsig.HMAC_SHA1,
    "hmac-sha224": dns.tsig.HMAC_SHA224,
    "hmac-sha256": dns.tsig.HMAC_SHA256,
    "hmac-sha384": dns.tsig.HMAC_SHA384,
    "hmac-sha512": dns.tsig.HMAC_SHA512,
}

_TOKEN = re.compile(
    r"""(?P<blank> \s+ | \#[^\n]* | //[^\n]* | /\*.*?\*/ )
      | " (?P<quoted> [^"]* ) "
      | (?P<bare> [{};] | (?!/\*) [^\s{};"\#]+ )
      | (?P<unclosed> . )""",
    re.VERBOSE | re.DOTALL,
)
_PUNCTUATION = ("{", "}", ";")


def parse_key_file(text: str, file: str) -> Keyring:
    """Raises `ValueError` with file, line and cause. The message never shows a secret."""
    parser = _Parser(text)
    try:
        return parser.parse()
    except ValueError as error:
        raise ValueError(f"{file}:{parser.line}: {error}") from None


class _Parser:
    def __init__(self, text: str) -> None:
        self.line = 1
        self._tokens = self._split(text)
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
        for network, name, self.line in self._servers:  # noqa: B020
            if name is not None and name not in keys:
                raise ValueError(f"there is no key {names.to_text(name)}")
            self._keyring.peers.append((network, None if name is None else keys[name]))
        return self._keyring

    def _key(self) -> None:
        name = names.from_text(self._word("the key's name"))
        if name in self._keyring.keys:
            raise ValueError(f"the key {names.to_text(name)} is defined twice")
        self._expect("{")
        algorithm = secret = None
        while (clause := self._expect("algorithm", "secret", "}")) != "}":
            if clause == "secret":
                secret = _decode_secret(self._word("the secret"))
            elif not (algorithm := ALGORITHMS.get(self._word("the algorithm").lower().rstrip("."))):
                raise ValueError(
                    "the algorithm is not hmac-sha256, -384, -512, -224, -sha1 or -md5"
                )
            self._expect(";")
        if not algorithm or not secret:
            raise ValueError(f"the key {names.to_text(name)} needs an algorithm and a secret")
        self._expect(";")
        self._keyring.keys[name] = Key(names.to_dnspython(name), secret, algorithm)

    def _server(self) -> None:
        network = AddressSet([self._word("the server's address")])
        if any(other.networks == network.networks for other, _, _ in self._servers):
            raise ValueError(f"the server {network.networks[0]} is defined twice")
        line, name = self.line, None
        self._expect("{")
        if self._expect("keys", "}") == "keys":
            name = self._key_reference()
            self._expect(";")
            self._expect("}")
        self._expect(";")
        self._servers.append((network, name, line))

    def _key_reference(self) -> bytes:
        """BIND takes both `keys name` and `keys { name; }`."""
        token = next(self._tokens, ";")
        if token == "{":
            token = self._word("a key's name")
            self._expect(";")
            self._expect("}")
        elif token in _PUNCTUATION:
            raise ValueError("expected a key's name")
        return names.from_text(token)

    def _word(self, what: str) -> str:
        token = next(self._tokens, "")
        if not token or token in _PUNCTUATION:
            raise ValueError(f"expected {what}")
        return token

    def _expect(self, *choices: str) -> str:
        if (token := next(self._tokens, "").lower()) not in choices:
            raise ValueError("expected " + " or ".join(map(repr, choices)))
        return token

    def _split(self, text: str) -> Iterator[str]:
        line = 1
        for match in _TOKEN.finditer(text):
            if (kind := match.lastgroup or "blank") != "blank":
                self.line = line
                if kind == "unclosed":
                    raise ValueError("a quotation or comment is not closed")
                yield match[kind]
            line += match[0].count("\n")


def _decode_secret(text: str) -> bytes:
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        raise ValueError("the secret is not base64") from None
