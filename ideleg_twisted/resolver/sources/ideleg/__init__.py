"""Delegation by IDELEG records. The § numbers are those of draft-homburg-deleg.

`source` is the outline (§5.3, §6). In the order of the draft, it calls on:

    published     §4     the IDELEG part of a referral, or of the answer to a deleg query
    deleg_query   §5.1   asking the parent for a delegation point, and for `_deleg` (§5.2.1)
    aliases       §5.1   from the records at a point, through their aliases
    services      §5.1   to name servers
    registry      §5.2   which servers support IDELEG (§4.1), and which zones have `_deleg`
    presence      §5.2   keeping legacy delegations for as long as `_deleg` stays absent

`wildcards` and `false_cuts` deal with what the draft does not foresee.
"""
