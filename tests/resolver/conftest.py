import pytest
from twisted.logger import globalLogPublisher


@pytest.fixture(autouse=True)
def logged_failures():
    """The resolver logs a bug and carries on. A test must not."""
    failures = []

    def observe(event):
        if "log_failure" in event and event["log_namespace"].startswith("ideleg_twisted.resolver"):
            failures.append(event["log_failure"])

    globalLogPublisher.addObserver(observe)
    yield failures
    globalLogPublisher.removeObserver(observe)
    assert not failures, failures[0].getTraceback()
