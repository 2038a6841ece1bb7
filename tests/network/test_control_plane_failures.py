"""Controllers, coordinators and etcd members fail under traffic, and no packet notices."""

import json
import random
import threading

import pytest

from tests.network.observe import (
    broadcasts_arrive_once,
    known,
    masters,
    metric,
    pinging,
    settle,
    writes,
)
from tests.waiting import eventually
from trunkline.dataplane.verify import verify
from trunkline.lab import Lab, networks
from trunkline.model.errors import TrunklineError
from trunkline.model.intent import AccessRule, HeaderMatch, Intent

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def running():
    """Trunks 1-4, 2-5 and 3-6. h1 and h2 are on switches 7 and 8, h3 and h4 on 9 and 10."""
    with Lab.start(networks.multitrunk(2), policy="shortest", coordinators=2) as lab:
        yield lab


@pytest.fixture
def lab(running):
    whole(running)
    assert running.traffic.ping_all() == []
    return running


def whole(lab):
    """Start whatever is dead, and wait until nothing is wrong."""
    lab.control.start(*lab.control.names())
    eventually(lambda: not lab.wait_converged().problems, "every process to be back", 60)
    for name in lab.control.names("controller"):
        attached = lambda n=name: metric(lab, n, "trunkline_controller_switches")  # noqa: E731
        eventually(lambda a=attached: a() == len(lab.blueprint.switches), f"{name}'s switches")


def other(lab, role, name):
    return next(each for each in lab.control.names(role) if each != name)


def tables(lab):
    return {d: set(held.entries()) for d, held in lab.client.inspect().tables.items()}


def test_a_killed_master_is_replaced_by_a_standby_that_rewrites_nothing(lab):
    old = masters(lab)["west"]
    new = other(lab, "controller", old)
    # A packet to a host that its ingress does not know yet is flooded, and not tracked.
    known(lab, "h2", "h4")
    transfer = lab.traffic.start_tcp([("h2", "h4")], 60)
    with pinging(lab, "h1", "h2"):
        eventually(lambda: len(lab.client.flows()) == 4, "the transfer's flows to be tracked")
        settle(lab)
        before, written = tables(lab), writes(lab)[new]
        lab.control.kill(old)
        eventually(lambda: set(masters(lab).values()) == {new}, "the takeover")
        lab.wait_converged()
        assert (tables(lab), writes(lab)[new]) == (before, written)
        transfer.stop()

        epochs = [domain.epoch for domain in lab.status().domains]
        whole(lab)
        assert [domain.epoch for domain in lab.status().domains] == epochs
        assert f"{old} is master of west" in lab.cli("handover", "west").stdout
        assert masters(lab) == {"west": old, "east": new}


def test_a_frozen_master_is_replaced_and_changes_nothing_when_it_thaws(lab):
    old = masters(lab)["west"]
    new = other(lab, "controller", old)
    with pinging(lab, "h1", "h3"):
        lab.control.freeze(old)
        eventually(lambda: set(masters(lab).values()) == {new}, "the takeover")
        # What the old master believes is now wrong for every switch.
        lab.client.set_policy("ecmp")
        lab.control.thaw(old)
        whole(lab)
        assert set(masters(lab).values()) == {new}
        assert metric(lab, old, "trunkline_controller_switches", role="master") == 0
        assert verify(lab.client.inspect()).violations == ()
        assert "type=select" in lab.ofctl("dump-groups", 7)
        lab.client.handover("west", old)
        lab.client.set_policy("shortest")
    assert [event for event in lab.client.events() if event.kind == "audit"] == []


def test_a_leader_killed_in_the_middle_of_a_rollout_is_succeeded_and_the_rollout_ends(lab):
    settle(lab)
    status, before = lab.status(), masters(lab)
    ended = threading.Event()

    def change_policy():
        with pytest.raises(TrunklineError):
            lab.client.set_policy("ecmp")
        ended.set()

    with pinging(lab, "h1", "h3"):
        # A master that hangs holds the rollout between its first step and its second.
        lab.control.freeze(before["east"])
        threading.Thread(target=change_policy).start()
        eventually(lambda: lab.status().plan > status.plan, "the first step", poll_s=0.005)
        lab.control.kill(status.leader)
        lab.control.thaw(before["east"])
        assert ended.wait(20)
        after = eventually(lambda: (s := lab.status()).converged and s, "a successor")
    assert (after.leader, after.policy) == (other(lab, "coordinator", status.leader), "ecmp")
    assert after.leader_epoch > status.leader_epoch
    assert "type=select" in lab.ofctl("dump-groups", 7)
    assert verify(lab.client.inspect()).violations == ()
    assert any(
        e.message == f"coordinator {status.leader} leads, epoch {status.leader_epoch}"
        for e in lab.client.events()
    )
    lab.client.set_policy("shortest")


def test_losing_an_etcd_member_changes_nothing(lab):
    before = lab.status()
    with pinging(lab, "h1", "h3"):
        # One of the three is etcd's own leader, and one is the member in use.
        for member, policy in zip(
            lab.control.names("etcd"), ("ecmp", "greedy", "shortest"), strict=True
        ):
            lab.control.kill(member)
            assert lab.client.set_policy(policy).applied
            lab.control.start(member)
            healthy = ["etcdctl", "endpoint", "health", "--endpoints", ",".join(lab.config["etcd"])]
            eventually(lambda c=healthy: lab.inside.run(c, check=False).returncode == 0, member)
    after = lab.wait_converged()
    assert (after.leader_epoch, after.domains) == (before.leader_epoch, before.domains)


@pytest.mark.parametrize("lost", ["the quorum", "every coordinator"])
def test_without_a_leader_domains_learn_hosts_and_repair_their_own_links(lab, lost):
    with pinging(lab, "h1", "h3"):
        if lost == "the quorum":
            lab.control.kill("etcd-1", "etcd-2")
            eventually(lambda: not lab.status().leader, "the leader to step down")
            shown = lab.cli("status", "--json", check=False)
            assert "lost its quorum" in json.loads(shown.stdout)["problems"][0]
        else:
            lab.control.kill(*lab.control.names("coordinator"))
            shown = lab.cli("status", check=False)
            assert "no coordinator answers" in shown.stderr
        assert shown.returncode == 1

        host = lab.network.add_host(7)
        eventually(lambda: not lab.traffic.ping_all([(host.name, "h3")], timeout_s=0.3), "a reply")
        eventually(lambda: host.mac in lab.ofctl("dump-flows", 8), "the host to be learned")

    # Switch 7 is left with one link, so a route and its backup are both gone.
    groups = lab.ofctl("dump-groups", 7)
    cut = (1, 2) if "watch_port:2" in groups else (1, 3)
    for dpid in cut:
        lab.network.link_down(7, dpid)
    eventually(lambda: not lab.traffic.ping_all(timeout_s=0.3), "the domain to repair its routes")
    assert broadcasts_arrive_once(lab)

    with pinging(lab, "h1", "h3"):
        lab.control.start(*lab.control.names())
        lab.wait_converged()
        assert host.mac in {each.mac for each in lab.client.hosts()}
        for dpid in cut:
            lab.network.link_up(7, dpid)
        lab.wait_converged()


def test_everything_is_killed_and_started_in_any_order_and_no_packet_or_intent_is_lost(lab):
    rule = AccessRule("no-telnet", False, HeaderMatch(protocol=6, dst_port=23))
    known(lab, "h2", "h4")
    with pinging(lab, "h1", "h3"):
        for seed in range(2):
            order = lab.control.names()
            random.Random(seed).shuffle(order)
            lab.client.change(Intent(access=(rule,), drained_switches=(3 - seed,)))
            lab.control.kill(*order)
            lab.traffic.forget_neighbours("h2", "h4")
            assert (
                lab.traffic.ping("h2", "h4").lost
                == lab.traffic.ping("h2", "h4", ipv6=True).lost
                == 0
            )
            for name in order:
                lab.control.start(name)
            lab.wait_converged()
            intent = lab.client.intent().intent
            assert (intent.access, intent.drained_switches) == ((rule,), (3, 2)[: seed + 1][::-1])
    for name in (*lab.control.names("coordinator"), *lab.control.names("controller")):
        assert "Traceback" not in lab.log(name)
