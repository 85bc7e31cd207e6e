"""The test vectors of RFC 9460 Appendix D, as record data."""

_FOO_COM = "03666f6f076578616d706c6503636f6d00"
_FOO_ORG = "03666f6f076578616d706c65036f726700"
_ESCAPED_ALPN = f"0010 {_FOO_ORG} 0001 000c 08 665c6f6f2c626172 02 6832"

# Presentation format and wire format.
VALID = [
    (text, bytes.fromhex(wire))
    for text, wire in [
        ("0 foo.example.com.", f"0000 {_FOO_COM}"),
        ("1 .", "0001 00"),
        ("16 foo.example.com. port=53", f"0010 {_FOO_COM} 0003 0002 0035"),
        ("1 foo.example.com. key667=hello", f"0001 {_FOO_COM} 029b 0005 68656c6c6f"),
        (
            r'1 foo.example.com. key667="hello\210qoo"',
            f"0001 {_FOO_COM} 029b 0009 68656c6c6fd2716f6f",
        ),
        (
            '1 foo.example.com. ( ipv6hint="2001:db8::1,2001:db8::53:1" )',
            f"0001 {_FOO_COM} 0006 0020"
            "20010db8000000000000000000000001 20010db8000000000000000000530001",
        ),
        (
            '1 example.com. ( ipv6hint="2001:db8:122:344::192.0.2.33" )',
            "0001 076578616d706c6503636f6d00 0006 0010 20010db80122034400000000c0000221",
        ),
        (
            "16 foo.example.org. ( alpn=h2,h3-19 mandatory=ipv4hint,alpn ipv4hint=192.0.2.1 )",
            f"0010 {_FOO_ORG} 0000 0004 00010004 0001 0009 026832 0568332d3139 0004 0004 c0000201",
        ),
        (r'16 foo.example.org. alpn="f\\\\oo\\,bar,h2"', _ESCAPED_ALPN),
        (r"16 foo.example.org. alpn=f\\\092oo\092,bar,h2", _ESCAPED_ALPN),
    ]
]

# Presentation format that must be refused.
INVALID = [
    "1 foo.example.com. ( key123=abc key123=def )",
    "1 foo.example.com. mandatory",
    "1 foo.example.com. alpn",
    "1 foo.example.com. port",
    "1 foo.example.com. ipv4hint",
    "1 foo.example.com. ipv6hint",
    "1 foo.example.com. no-default-alpn=abc",
    "1 foo.example.com. mandatory=key123",
    "1 foo.example.com. mandatory=mandatory",
    "1 foo.example.com. ( mandatory=key123,key123 key123=abc )",
]
