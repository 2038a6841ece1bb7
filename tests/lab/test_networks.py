"""The shipped networks, and the configuration that the lab writes for them."""

import itertools

import networkx as nx
import pytest
import yaml

from trunkline.files.config import load_config
from trunkline.lab import networks, prerequisites
from trunkline.lab.blueprint import Blueprint
from trunkline.lab.deployment import deploy
from trunkline.lab.ping import read_replies
from trunkline.model.errors import InputError
from trunkline.model.topology import Port

SIZES = {  # domains, switches, links, hosts
    "multitrunk": (2, 16, 33, 10),
    "ring": (4, 8, 8, 8),
    "mesh": (3, 15, 30, 30),
    "fat-tree": (2, 20, 32, 16),
    "single": (1, 1, 0, 3),
    "split-domain": (2, 4, 3, 4),
    "pinned-paths": (2, 8, 10, 4),
    "sndlib/nobel-germany": (3, 17, 26, 17),
}


@pytest.mark.parametrize("name", SIZES)
def test_each_network_is_connected_and_has_its_stated_size(name):
    built = networks.named(name)
    graph = nx.Graph((link.a.switch, link.b.switch) for link in built.links)
    graph.add_nodes_from(built.switches)
    assert nx.is_connected(graph)
    assert tuple(map(len, (built.domains, built.switches, built.links, built.hosts))) == SIZES[name]
    assert len(set(built.ports)) == len(built.ports)


@pytest.mark.parametrize("name", SIZES)
def test_the_written_configuration_is_valid_and_gives_each_domain_a_standby(name, tmp_path):
    built = networks.named(name)
    deployment = deploy(
        built,
        tmp_path,
        itertools.count(40000).__next__,
        coordinators=2,
        etcd_members=3,
        policy="ecmp",
        extra_config={"limits": {"hosts_per_port": 7}},
    )
    (tmp_path / "net.yaml").write_text(yaml.safe_dump(deployment.config))
    config = load_config(tmp_path / "net.yaml")
    assert len(config.etcd) == 3
    assert config.network.limits.hosts_per_port == 7
    assert [s.capacity_bps for s in config.network.links] == [
        link.capacity_bps for link in built.links if link.capacity_bps
    ]
    for domain in config.network.domains.values():
        ports = tuple(config.controllers[name].listen.port for name in domain.controllers)
        assert len(set(ports)) == 2
        assert {deployment.openflow_ports[dpid] for dpid in domain.switches} == {ports}


def test_multitrunk_gives_each_trunk_its_own_capacity():
    trunks = networks.multitrunk(capacity_bps=[10e6, 20e6, 40e6]).trunks
    assert [(t.a.switch, t.b.switch, t.capacity_bps) for t in trunks] == [
        (1, 4, 10e6),
        (2, 5, 20e6),
        (3, 6, 40e6),
    ]


def test_a_port_picks_one_of_parallel_links():
    built = Blueprint.of({"a": [1, 2]}, [(1, 2), (1, 2)])
    assert len(built.between(2, 1)) == 2
    assert [link.ends for link in built.between(Port(2, 2), 1)] == [(Port(2, 2), Port(1, 2))]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: networks.named("rign"), "no network 'rign'"),
        (lambda: networks.named("single", domains=2), "no option --domains"),
        (lambda: networks.named("fat-tree", size=3), "even number"),
        (lambda: networks.named("multitrunk", capacity=[1e6, 2e6]), "2 capacities for 3 trunks"),
        (lambda: Blueprint.of({"a": [1]}, [(1, 2)]), "switch 2 is in no domain"),
        (lambda: networks.ring().between(1, 5), "no link between 1 and 5"),
    ],
)
def test_an_impossible_network_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_what_the_machine_lacks_is_named_with_the_fix(monkeypatch):
    monkeypatch.setattr("shutil.which", lambda name, path: name not in ("etcd", "mnexec"))
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    assert "sudo apt-get install mininet etcd-server" in prerequisites.missing()
    assert "root" in prerequisites.missing()


def replies(numbers):
    return "".join(
        f"[{n / 500:.6f}] 64 bytes from 10.0.0.2: icmp_seq={n % 65536} ttl=64 time=0.2 ms\n"
        for n in numbers
    )


def test_pings_are_counted_exactly_past_the_wrap_of_their_sequence_number():
    numbers = [*range(1, 65535), *range(65538, 70000), 69999, 70000, 70001]
    result = read_replies(replies(numbers), 70000, 0, 140)
    assert (result.lost, result.duplicates) == (3, 1)
    assert result.longest_gap_s == pytest.approx(0.008)


def test_an_outage_that_has_not_ended_is_the_longest_gap():
    result = read_replies(replies(range(1, 501)), 600, 0, 3)
    assert (result.lost, result.longest_gap_s) == (100, 2)
