"""Why IDELEG sends a query that a legacy resolver would not."""

import enum


class DelegPurpose(enum.StrEnum):
    PRIMING = "deleg-priming"  # §6
    ROW_3 = "deleg-row-3"  # Table 1: no known support, `_deleg` is present
    ROW_4 = "deleg-row-4"  # Table 1: no known support, presence unknown
    PRESENCE_TEST = "presence-test"  # §5.2.1
    OMITTED = "deleg-omitted"  # §4.3: a supporting server left the IDELEG part out
    PARALLEL = "deleg-parallel"  # §5.3.1
