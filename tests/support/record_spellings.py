"""Every type that BIND 9.18 has a text form for, in many spellings and with edge values."""

_SHA1, _SHA256, _SHA384 = "a1" * 20, "B2" * 32, "c3" * 48
_HASH = "0123456789abcdefghijklmnopqrstuv"
_SIGNED = "20300101000000 20200101000000 1 example. AAAA"

# Types that share a form, and then their spellings, indented.
_TABLE = rf"""
A
    0.0.0.0
    255.255.255.255
    \# 4 C0 00 0201
AAAA
    ::
    2001:DB8:0:0:1::1
    ::ffff:192.0.2.1
    ::192.0.2.1
    1:2:3:4:5:6:7::
NS CNAME DNAME PTR MB MG MR NSAP-PTR
    Host
    @
    .
    a\.b\032c\255\000.Test.
    \@.\$\;\(\"x
    a+b=c!~.#.*
    café
    {"x" * 63}.
MX AFSDB RT KX LP
    0 .
    65535 Mail
    010 a\.b.test.
RP MINFO TALINK
    John\.Doe+dns .
PX
    10 Net2.it. PRMD-net2.ADMD-p400.C-it.
SRV
    0 65535 053 Host
TXT SPF AVC NINFO RESINFO WALLET
    ""
    bare "two words" ""
    "a""b"c"d"
    key="two words"
    "\"\\\;\a" \065\ b
    "\000\009\010\127\128\255"
    "café" café
    "(;)" @ $
    {"x" * 255} "{"y" * 255}"
TXT
    \# text
    "\#" 1
HINFO ISDN
    "" ""
    PC "two words"
    "\200\255" "café"
    "a\"b" c\\d
ISDN
    150862028003217
X25
    311061700956
    "0000"
GPOS
    -32.6882 116.8652 10.0
    "+1" ".5" "1."
    north east up
WKS
    192.0.2.1 6
    192.0.2.1 TCP 25 0 65535
    192.0.2.1 udp 53 53 7
    192.0.2.1 255 8
NSAP
    0x47.0005.80.005a00.0000.0001.e133.ffffff000161.00
    0XAb
ATMA
    39.246f.00.0e7c9c.0312.0001.0001.000012345678.00
    +1.2125551234
EID NIMLOC
    12 89AB
A6
    0 2001:db8::1
    64 ::1:2:3:4 Prefix
    65 ffff::ffff:2:3:4 .
    128 Prefix
NXT
    Next A NS 30
LOC
    52 22 23 N 4 53 32 E 8.20m
    52 22 23.001 N 4 53 32.999 W -0.07m 0.29m 0.57m 1.13m
    0 N 0 E 0
    0 0 0.5 S 0 0 0.05 W -.5m
    90 S 180 W -100000.00m 0m 0 0.00m
    90 0 0 N 180 0 0 E 42849672.95m 90000000m 90000000.00m 89999999.99m
    1 2 N 3 4 E +5.1 15m 199
    1 2 3. N 3 E 1.m .01m .1m 9.99m
    42 21 43.952 N 71 5 6.344 W -24m 1m 200m
NAPTR
    0 65535 "" "" "" .
    100 10 u E2U+sip "!^(.*)$!sip:\\1@example.com!" Next
    1 1 "S" "caf\233" "!é!\255!i" @
CERT
    PKIX 0 0 AAAA
    ipgp 65535 RSASHA256 AA AA AA==
    65535 1 255 AAA=
    URI 1 NSEC3RSASHA1 AAAA
    OID 1 NSEC3DSA AAAA
    IACPKIX 1 ECCGOST AAAA
    3 1 4 AAAA
    3 1 2 AAAA
    3 1 17 AAAA
    3 1 23 AAAA
    3 1 PRIVATEOID AAAA
SINK
    1 2 3
    1 2 3 AAAA
APL
    ( )
    1:192.168.32.0/21 !1:192.168.38.0/28
    1:0.0.0.0/0 2:::/0
    !2:2001:DB8::/32 2:::1/128 1:10.0.0.1/8
    \# 5 0003080101
DS CDS DLV TA
    0 5 1 {_SHA1}
    65535 ECDSAP256SHA256 2 {_SHA256[:31]} {_SHA256[31:]}
    1 ed25519 SHA-256 {_SHA256}
    1 8 sha384 {_SHA384}
    1 8 SHA-1 {_SHA1}
    1 12 GOST {_SHA256}
    1 12 3 00
    1 255 255 ab
    0 0 0 00
    1 8 0 abcd
SSHFP
    1 1 {_SHA1}
    4 2 {_SHA256[:10]} {_SHA256[10:]}
    255 255 00
    0 0
IPSECKEY
    10 0 2 . AQNRU3mG
    10 1 2 192.0.2.38 AQNR U3mG
    255 2 255 2001:db8::1 AQ==
    0 3 2 Gateway AQNRU3mG
RRSIG SIG
    A 13 2 3600 {_SIGNED}
    TYPE65280 ED448 1 0 {_SIGNED}
    nsap-ptr rsasha1 255 4294967295 {_SIGNED}
    1 13 2 3600 {_SIGNED}
    TYPE0 13 2 3600 {_SIGNED}
    DOA 13 2 3600 {_SIGNED}
    A 13 2 3600 21070101000000 21060207062816 1 Example. AA AA
    A 13 2 3600 99991231235959 19691231235959 1 @ AAAA
    A 13 2 3600 20161231235960 20240229000000 65535 . AA==
RRSIG
    A 13 2 3600 4294967295 0 1 example. AAAA
NSEC
    Next A
    \000.Next.example. nsec TYPE65535 a TYPE256 A NSAP-PTR EID
    . TYPE0 TYPE255 TYPE128 TYPE41
DNSKEY CDNSKEY KEY
    257 3 13 AAAA AAAA
    256 DNSSEC RSASHA256 AQ==
    0 3 0 AA==
    ZONE|KSK ALL ECDSA256 AAAA
    0x0101 3 ECDSAP384SHA384 AAAA
    32767 255 255 AAAA
KEY
    49152 3 5
    NOKEY|HOST|SIG7 EMAIL DSA
RKEY
    0 1 5 AAAA
DHCID OPENPGPKEY HHIT BRID
    AAIBY2/AuCccgoJbsaxcQc9TUapptP69 lOjxfNuVAA2kjEA=
    AA==
NSEC3
    1 1 0 - {_HASH}
    1 255 150 AABBcc {_HASH.upper()} A RRSIG TYPE65280
    2 0 1 {"ab" * 255} 01234560 NS
    3 0 1 - 04 NS
NSEC3PARAM
    1 0 0 -
    255 255 150 aB
TLSA SMIMEA
    3 1 1 {_SHA256}
    255 255 255 0 0
HIP
    2 200100107B1A74DF365639CC39F1D578 AwEAAbdx
    255 ab AQ== Rvs1 rvs2.test. .
CSYNC
    0 0
    4294967295 65535 A NS AAAA TYPE65280
ZONEMD
    2018031900 1 1 {_SHA384}
    0 1 2 {_SHA256} {_SHA256}
    4294967295 240 240 {"00" * 12}
    1 0 0 {"00" * 12}
SVCB HTTPS
    0 .
    0 Pool
    0 "Quoted"
    65535 a\.b+c.test.
    1 . port=0 alpn=h2,h3 no-default-alpn
    1 . port="65535" ipv4hint="192.0.2.1,192.0.2.1" ipv6hint=::ffff:192.0.2.1,::
    1 . mandatory=port,key9999,alpn alpn=h2 port=053 key9999
    1 . alpn="f\\\\oo\\,bar,h2"
    1 . alpn=f\\\092oo\092,bar,h2
    1 . alpn="two words,\255,é,a\"b"
    1 . ech=AAAA
    1 . ech="AAT+DQAA"
    1 . ech=""
    1 . key5=odd
    1 . key1=\002h2 key3="\000\053" key4=abcd
    1 . key65534="a;b (c)" key667=hello\210qoo key668="" key669=a=b
    1 . alpn=h2 dohpath=/dns-query{{?dns}}
    1 . alpn=h2 key7="/é{{?dns}}"
    1 . key8
    1 . key10=\001a
DSYNC
    CDS NOTIFY 5359 Scanner
    TYPE65280 255 0 .
    62 0 65535 @
NID L64
    10 0014:4fff:FF20:ee64
    65535 0:1:22:333
L32
    10 10.1.2.0
EUI48
    00-00-5e-00-53-2A
    0-0-5e-0-53-a
EUI64
    00-00-5E-ef-10-00-00-2a
URI
    10 1 "ftp://ftp1.example.com/public"
    0 65535 "a\"b\\c d;"
    1 1 "caf\233 é"
    1 1 "\000\010"
    1 1 "{"x" * 300}"
    1 1 ""
CAA
    0 issue "ca.example.net; account=230123"
    255 IODEF mailto:security@example.com
    0 issue ""
    128 tbs9 "caf\233 é \"\\"
    0 issue "{"x" * 300}"
    0 {"t" * 40} ";"
DOA
    0 1 2 "" -
    4294967295 4294967295 255 "image/gif" AAAA AA==
AMTRELAY
    0 0 0 .
    10 1 1 203.0.113.15
    10 0 2 2001:db8::15
    255 1 3 Relay
    \# 3 0a04ff
NULL UINFO UID GID UNSPEC TYPE1234 TYPE65535
    \# 0
    \# 2 0 0Ff
"""


def _spellings():
    for line in _TABLE.strip().splitlines():
        if not line.startswith(" "):
            mnemonics = line.split()
        else:
            yield from ((mnemonic, line.strip()) for mnemonic in mnemonics)


SPELLINGS = list(_spellings())
