"""Settings for every test: when lab tests run, what a failure shows, and repeatable properties."""

import os
import signal

import pytest
from hypothesis import settings

from trunkline.lab import Lab, prerequisites

settings.register_profile("trunkline", derandomize=True, deadline=None, database=None)
settings.load_profile("trunkline")

# The diagnostics of labs that an exception has closed during the present phase of a test.
_post_mortems: list[str] = []


def pytest_configure():
    Lab.on_failure = lambda lab: _post_mortems.append(lab.diagnostics())
    # A shell's background job ignores Ctrl-C, and the tests' children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("lab") and (reason := prerequisites.missing()):
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        for diagnostics in [*_post_mortems, *(lab.diagnostics() for lab in Lab.open_labs)]:
            report.sections.append(("lab diagnostics", diagnostics))
    _post_mortems.clear()
    return report
