# Apart from ideleg.py, so that starting ideleg-auth does not import the resolver.
from ideleg_twisted.resolver.sources.built_in import BUILT_IN_SOURCES

ideleg = BUILT_IN_SOURCES["ideleg"]
deleg = BUILT_IN_SOURCES["deleg"]
svcb_glue = BUILT_IN_SOURCES["svcb-glue"]
name_signal = BUILT_IN_SOURCES["name-signal"]
legacy = BUILT_IN_SOURCES["legacy"]
