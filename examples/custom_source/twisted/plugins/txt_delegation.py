"""A source of delegations: the parent lists a child's addresses in TXT at `<child>._via.<parent>`.

PYTHONPATH=examples/custom_source twistd -n ideleg-resolver --chain txt,ideleg,legacy
"""

from twisted.plugin import IPlugin
from zope.interface import implementer

from ideleg_twisted import Delegation, IDelegationSource, NameServer


@implementer(IPlugin, IDelegationSource)
class TxtSource:
    name = "txt"

    async def find(self, referral):
        if referral.child == referral.parent:  # the resolver is priming
            return None
        parent = referral.parent.removeprefix(".")  # the root adds nothing to a name
        name = f"{referral.child.removesuffix(parent)}_via.{parent}"
        records = await referral.lookup(name, "TXT")
        addresses = [string.decode() for record in records for string in record.strings]
        return Delegation([NameServer(referral.child, addresses)]) if addresses else None


source = TxtSource()
