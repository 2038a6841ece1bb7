"""A seeded random run of faults, checked after each one.

The long form: ``TRUNKLINE_FAULTS=200 ./run test tests/network/test_random_faults.py``.
``TRUNKLINE_SEED`` chooses another run.
"""

import os
import random
from functools import partial
from itertools import permutations

import networkx as nx
import pytest

from tests.network.observe import broadcasts, masters, metric
from tests.waiting import eventually
from trunkline.dataplane.verify import verify
from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint

pytestmark = pytest.mark.lab

FAULTS = int(os.environ.get("TRUNKLINE_FAULTS", "12"))
SEED = int(os.environ.get("TRUNKLINE_SEED", "1"))
#: More faults than this at once would mostly test a network with nothing left in it.
AT_ONCE = 3

BLUEPRINT = Blueprint.of(
    {"a": [1, 2, 3], "b": [4, 5], "c": [6, 7]},
    [(1, 2), (2, 3), (1, 3), (4, 5), (6, 7), (2, 4), (2, 4), (3, 6), (5, 7), (5, 6)],
    [1, 3, 4, 7],
)


def possible_faults(lab, broken):
    """Each fault that can be added, by kind: its subject, how it is made and how it is mended.

    One of each kind of process may be out, which leaves a master, a leader and a quorum.
    """
    network, control = lab.network, lab.control
    links = [link for link in BLUEPRINT.links if link not in broken]
    switches = [dpid for dpid in BLUEPRINT.switches if dpid not in broken]
    faults = {
        "cut": [
            (k, partial(network.link_down, *k.ends), partial(network.restore, *k.ends))
            for k in links
        ],
        "blackhole": [
            (k, partial(network.blackhole, *k.ends), partial(network.restore, *k.ends))
            for k in links
        ],
        "kill switch": [
            (d, partial(network.kill_switch, d), partial(network.restart_switch, d))
            for d in switches
        ],
    }
    roles = [control.names(role) for role in ("controller", "coordinator", "etcd")]
    names = [name for role in roles if broken.keys().isdisjoint(role) for name in role]
    for kind, make, mend in (
        ("kill", control.kill, control.start),
        ("freeze", control.freeze, control.thaw),
        ("partition", control.partition, control.heal),
    ):
        faults[kind] = [(name, partial(make, name), partial(mend, name)) for name in names]
    return {kind: choices for kind, choices in faults.items() if choices}


def connected_pairs(lab):
    faults, graph = lab.network.faults(), nx.Graph()
    graph.add_nodes_from(set(BLUEPRINT.switches) - faults.killed)
    up = (link for link in BLUEPRINT.links if faults.condition(*link.ends) == "up")
    graph.add_edges_from((link.a.switch, link.b.switch) for link in up)
    hosts = [host for host in BLUEPRINT.hosts if host.port.switch in graph]
    return [
        (a.name, b.name)
        for a, b in permutations(hosts, 2)
        if nx.has_path(graph, a.port.switch, b.port.switch)
    ]


def check(lab, broken):
    def each_switch_has_one_master():
        sound = [name for name in lab.control.names("controller") if name not in broken]
        if not set(masters(lab).values()) <= set(sound):
            return False
        held = [metric(lab, name, "trunkline_controller_switches", role="master") for name in sound]
        return sum(held) == len(set(BLUEPRINT.switches) - broken.keys())

    eventually(each_switch_has_one_master, "one master for each switch", 60)
    lab.wait_converged(90)
    pairs = connected_pairs(lab)
    assert lab.traffic.ping_all(pairs, timeout_s=4) == []
    senders = sorted({src for src, _ in pairs})
    assert broadcasts(lab, senders, len(pairs)) == dict.fromkeys(pairs, 1)
    verdict = eventually(lambda: verify(lab.client.inspect()), "the tables")
    assert [v for v in verdict.violations if v.kind == "loop"] == []


@pytest.mark.timeout(120 + 30 * FAULTS)
def test_after_every_fault_there_is_one_master_no_loop_and_all_connected_hosts_reach_each_other():
    chance, broken, made = random.Random(SEED), {}, 0
    with Lab.start(BLUEPRINT, coordinators=2) as lab:
        check(lab, broken)
        while made < FAULTS:
            # A repair and the next fault come together, so that their effects overlap.
            if broken and (len(broken) == AT_ONCE or chance.random() < 0.5):
                subject = chance.choice(list(broken))
                print(f"mend {subject}", flush=True)
                broken.pop(subject)()
                if subject in lab.control.names():
                    check(lab, broken)
            faults = possible_faults(lab, broken)
            kind = chance.choice(list(faults))
            subject, make, mend = chance.choice(faults[kind])
            made += 1
            print(f"fault {made}: {kind} {subject}", flush=True)
            make()
            broken[subject] = mend
            check(lab, broken)
        for mend in broken.values():
            mend()
        check(lab, {})
        assert verify(lab.client.inspect(), failures=1).violations == ()
        for name in (*lab.control.names("coordinator"), *lab.control.names("controller")):
            assert "Traceback" not in lab.log(name)
