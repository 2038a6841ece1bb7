"""Several domains behave as one Ethernet network."""

import subprocess

import pytest

from tests.network.observe import broadcasts_arrive_once, known
from tests.waiting import eventually
from trunkline.lab import Lab, networks
from trunkline.lab.blueprint import Blueprint

pytestmark = pytest.mark.lab

NETWORKS = {
    "multitrunk": networks.multitrunk,
    "ring": networks.ring,
    "mesh": networks.mesh,
    "fat-tree": networks.fat_tree,
    "nobel-germany": lambda: networks.from_topology("sndlib/nobel-germany", 3),
    "single": networks.single,
    "split-domain": networks.split_domain,
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_first_packet_of_every_pair_is_answered_and_a_broadcast_arrives_once(name):
    with Lab.start(NETWORKS[name]()) as lab:
        lab.wait_converged()
        assert lab.traffic.ping_all() == []
        assert lab.traffic.ping_all(ipv6=True) == []
        assert broadcasts_arrive_once(lab)


@pytest.fixture(scope="module")
def lab():
    """Two domains with parallel trunks, and switch 4, which has no hosts at first."""
    blueprint = Blueprint.of(
        {"west": [1, 2], "east": [3, 4]},
        [(1, 2), (2, 3), (2, 3), (3, 4), (4, 1)],
        [1, 1, 2, 3, 3, 3],
    )
    timers = {"timers": {"audit_interval": "1s"}}
    with Lab.start(blueprint.with_silent_hosts("h6"), extra_config=timers) as lab:
        lab.wait_converged()
        yield lab


def hosts(lab):
    return {host.mac: host for host in lab.client.hosts()}


def test_parallel_links_are_found_as_distinct_trunks(lab):
    found = {(link.a, link.b) for link in lab.client.topology().links if link.trunk}
    assert found == {tuple(sorted(link.ends)) for link in lab.blueprint.trunks}


def test_a_host_that_never_spoke_is_reached(lab):
    h6 = lab.blueprint.host("h6")
    assert h6.mac not in hosts(lab)
    # With a static entry there is no ARP, so the echo itself must be flooded.
    lab.host("h1").run(f"ip neighbour replace {h6.ip} lladdr {h6.mac} dev h1-eth0")
    assert lab.traffic.ping("h1", "h6").lost == 0
    assert eventually(lambda: hosts(lab).get(h6.mac), "h6 to be learned").port == h6.port


def test_questions_about_known_hosts_are_not_flooded(lab):
    h4 = lab.blueprint.host("h4")
    assert (
        lab.traffic.ping_all([("h1", "h4")])
        == lab.traffic.ping_all([("h1", "h4")], ipv6=True)
        == []
    )
    known(lab, "h1", "h4")
    eventually(lambda: h4.ip6 in lab.ofctl("dump-flows", 1, "table=5"), "h4's IPv6 address")
    lab.traffic.forget_neighbours()
    questions = "ether src 02:00:00:00:00:01 and (arp or (icmp6 and ip6[40] == 135))"
    owner, bystander = (lab.traffic.start_capture(name, questions) for name in ("h4", "h5"))
    assert lab.traffic.ping("h1", "h4").lost == lab.traffic.ping("h1", "h4", ipv6=True).lost == 0
    assert len(owner.stop()) >= 2
    assert bystander.stop() == []


def test_an_address_that_passes_to_another_host_is_found_again(lab):
    lab.host("h4").run("ip address add 10.0.9.9/16 dev h4-eth0")
    lab.host("h1").run("ping -c 1 -W 2 10.0.9.9")
    eventually(lambda: "10.0.9.9" in lab.ofctl("dump-flows", 1, "table=5"), "the address")
    lab.host("h4").run("ip address del 10.0.9.9/16 dev h4-eth0")
    lab.host("h3").run("ip address add 10.0.9.9/16 dev h3-eth0")
    lab.traffic.forget_neighbours("h1")
    lab.host("h1").run("ping -c 1 -w 10 10.0.9.9")
    h3 = lab.blueprint.host("h3")
    eventually(lambda: h3.mac in hosts(lab), "h3 to be learned")
    eventually(lambda: "10.0.9.9" in hosts(lab)[h3.mac].addresses, "h3 to own the address")


def test_dhcp_works_across_domains(lab):
    server = lab.host("h1").spawn(
        "exec dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping --leasefile-ro "
        "--dhcp-range=10.0.7.7,10.0.7.7 --interface=h1-eth0",
        stderr=subprocess.DEVNULL,
    )
    try:
        eventually(lambda: ":67 " in lab.host("h1").run("ss -lun").stdout, "the server")
        client = lab.host("h5").run("udhcpc -f -q -n -t 3 -i h5-eth0 -s /bin/true")
    finally:
        server.kill()
    assert "lease of 10.0.7.7 obtained" in client.stdout + client.stderr


@pytest.mark.parametrize("dpid", [3, 4], ids=["to an edge switch", "to a transit switch"])
def test_a_host_that_moves_to_another_domain_is_reached_from_its_first_packet_on(lab, dpid):
    assert lab.traffic.ping_all([("h2", "h3"), ("h3", "h2")]) == []
    known(lab, "h2")
    # Ten pings a second: the host is reached within a second if no more than ten go unanswered.
    moved = lab.network.move_host("h2", dpid)
    with lab.traffic.start_ping("h2", "h3", interval_s=0.1) as pinger:
        pinger.wait_for_replies(3)
        assert pinger.stop().lost <= 10
    assert eventually(lambda: hosts(lab).get(moved.mac), "h2").port == moved.port
    lab.network.move_host("h2", 1)
    eventually(lambda: not lab.traffic.ping_all([("h2", "h3")], timeout_s=0.3), "h2 to be back")


def test_what_is_read_back_from_open_vswitch_is_what_was_written(lab):
    lab.traffic.tcp([("h1", "h4")], 2)
    assert [event for event in lab.client.events() if event.kind == "audit"] == []


def test_a_switch_that_no_domain_lists_is_reported_and_left_alone(lab):
    lab.vsctl(
        *(
            "add-br",
            "s99",
            "--",
            "set",
            "bridge",
            "s99",
            "datapath_type=netdev",
            "fail_mode=secure",
        ),
        *("other_config:datapath-id=0000000000000063", "protocols=OpenFlow13"),
        *("--", "set-controller", "s99", "tcp:127.0.0.1:6653"),
    )
    lab.ofctl("add-flow", 99, "priority=7,actions=drop")
    report = "switch 99 is in no domain, and left alone"
    eventually(lambda: report in lab.status().problems, "the report")
    eventually(
        lambda: any("switch 99 is in no" in e.message for e in lab.client.events()), "an event"
    )
    assert lab.wait_converged().switches == 4
    assert lab.ofctl("dump-flows", 99, "--no-stats").split() == ["priority=7", "actions=drop"]
    lab.vsctl("del-br", "s99")


def test_an_idle_host_is_forgotten_and_still_reached(lab):
    h6 = lab.blueprint.host("h6")
    assert lab.traffic.ping("h1", "h6").lost == 0
    lab.traffic.forget_neighbours("h6")
    eventually(lambda: h6.mac in hosts(lab), "h6 to be known")
    lab.edit_config({"timers": {"host_idle": "1s"}})
    lab.cli("apply")
    eventually(lambda: h6.mac not in hosts(lab), "h6 to be forgotten")
    eventually(lambda: h6.mac not in lab.ofctl("dump-flows", 1), "its rules to go")
    assert lab.traffic.ping("h4", "h6").lost == 0


def test_sigterm_ends_every_process_cleanly_and_traffic_goes_on(lab):
    for name in lab.control.names():
        assert lab.control.stop(name) == 0
        assert "Traceback" not in lab.log(name)
    assert "etcd" not in lab.inside.run("ps -eo comm").stdout
    assert lab.traffic.ping_all([("h1", "h4"), ("h3", "h5")]) == []
