from hypothesis import HealthCheck, settings

# Seeded, and with no timing rules, so that a busy machine cannot fail a property test.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
