"""What the end-to-end tests observe, from outside the processes under test."""

import os
import selectors
import socket
import time
import urllib.request
from collections import Counter
from contextlib import ExitStack, contextmanager

from prometheus_client.parser import text_string_to_metric_families

from tests.waiting import eventually

_PORT = 9999
#: After the last expected copy, a duplicate or a looping one has this long to show up.
_AFTERMATH_S = 0.15


def broadcasts(lab, senders=None, expected=None):
    """Send one broadcast from each sender. Returns how often each (sender, receiver) got it."""
    names = [host.name for host in lab.blueprint.hosts]
    senders = names if senders is None else senders
    expected = len(senders) * (len(names) - 1) if expected is None else expected
    token, got = os.urandom(4).hex(), Counter()
    with ExitStack() as opened, selectors.DefaultSelector() as selector:
        sockets = {}
        for name in names:
            each = opened.enter_context(lab.host(name).socket(socket.AF_INET, socket.SOCK_DGRAM))
            each.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            each.bind(("", _PORT))
            selector.register(each, selectors.EVENT_READ, name)
            sockets[name] = each

        def collect(until):
            deadline_s = time.monotonic() + (_AFTERMATH_S if until is None else 2.0)
            while time.monotonic() < deadline_s and (until is None or got.total() < until):
                for key, _ in selector.select(0.02):
                    mark, sender = sockets[key.data].recv(100).decode().split()
                    if mark == token and sender != key.data:
                        got[sender, key.data] += 1

        for sent, name in enumerate(senders, 1):
            sockets[name].sendto(f"{token} {name}".encode(), ("10.0.255.255", _PORT))
            # In small groups, so that a burst overflows no queue.
            if sent % 8 == 0 and expected == len(senders) * (len(names) - 1):
                collect(sent * (len(names) - 1))
        collect(expected)
        collect(None)
    return got


def broadcasts_arrive_once(lab, senders=None):
    names = [host.name for host in lab.blueprint.hosts]
    once = Counter((a, b) for a in senders or names for b in names if a != b)
    return broadcasts(lab, senders) == once


def metric(lab, process, name, **labels):
    """The sum of a metric's samples that have these labels."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{lab.address(process, 'metrics')}/metrics", timeout=10) as page:
        families = text_string_to_metric_families(page.read().decode())
    samples = (sample for family in families for sample in family.samples)
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def writes(lab):
    """How many changes each running controller has sent to switches."""
    running = (n for n in lab.control.names("controller") if lab.control.states()[n] == "running")
    return {name: metric(lab, name, "trunkline_controller_writes_total") for name in running}


def masters(lab):
    return {domain.name: domain.master for domain in lab.status().domains}


def settle(lab):
    """Wait until the network has converged and old labels are gone, so that nothing is written."""
    while True:
        step = eventually(lambda: (status := lab.status()).converged and status, "convergence").plan
        before = writes(lab)
        time.sleep(2)  # Longer than an unused label or group lingers.
        if (lab.status().plan, writes(lab)) == (step, before):
            return


def busy_link(lab, links, send):
    """Which of these links carries what ``send`` sends."""
    before = lab.network.counters()
    send()
    after = lab.network.counters()
    return max(links, key=lambda k: sum(after[e].tx_packets - before[e].tx_packets for e in k.ends))


@contextmanager
def pinging(lab, src, dst, *, most_lost=0):
    """Ping 500 times a second through a block, and assert what was lost."""
    with lab.traffic.start_ping(src, dst) as pinger:
        pinger.wait_for_replies(20)
        yield pinger
        pinger.wait_for_replies(50)
        result = pinger.stop()
    assert result.lost <= most_lost, result
    assert result.duplicates == 0, result


def known(lab, *names):
    """Wait until every switch with hosts has the rules for these hosts' addresses."""
    edges = {host.port.switch for host in lab.blueprint.hosts}
    for host in map(lab.blueprint.host, names):
        for dpid in edges:
            wanted = f"table=5,arp,arp_tpa={host.ip}"
            eventually(lambda d=dpid, w=wanted: "priority" in lab.ofctl("dump-flows", d, w), wanted)
