from twisted.application.service import ServiceMaker

IdelegAuth = ServiceMaker(
    "IDELEG authoritative server",
    "ideleg_twisted.service.auth_tap",
    "An authoritative DNS server that gives IDELEG referrals.",
    "ideleg-auth",
)

IdelegResolver = ServiceMaker(
    "IDELEG resolver",
    "ideleg_twisted.service.resolver_tap",
    "A validating DNS resolver that follows IDELEG delegations.",
    "ideleg-resolver",
)
