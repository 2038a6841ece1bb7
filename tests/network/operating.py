"""An operator at a lab's command line, and what the switches hold before and after."""

import re
import shlex
import time
from contextlib import contextmanager

from tests.cli.in_process import trunkline


def run(lab, command, status=0):
    """Run a command against the lab, and assert its exit status."""
    result = trunkline(*shlex.split(command), "--config", lab.config_path)
    assert result.status == status, result
    return result


def rule_ages_s(lab, switches=None):
    """How long each rule, as its switch, table and text, has been installed."""
    line = re.compile(r"duration=([\d.]+)s, table=(\d+), n_packets=\d+, n_bytes=\d+, (.*)")
    return {
        (dpid, int(table), text): float(age_s)
        for dpid in switches or lab.blueprint.switches
        for age_s, table, text in line.findall(lab.ofctl("dump-flows", dpid))
    }


@contextmanager
def untouched(lab, concerned=lambda dpid, table, text: False):
    """Assert that a block adds, changes, removes and reinstalls no rule but those concerned."""

    def others():
        return {rule: age_s for rule, age_s in rule_ages_s(lab).items() if not concerned(*rule)}

    before, began_s = others(), time.monotonic()
    assert before
    yield
    lasted_s, after = time.monotonic() - began_s, others()
    changed = sorted(after.keys() ^ before.keys())
    assert not changed, changed
    # Open vSwitch counts in milliseconds.
    reinstalled = [rule for rule in before if after[rule] < before[rule] + lasted_s - 0.01]
    assert not reinstalled, reinstalled
