"""Small networks that forward by hand-written rules, with no control plane."""

from trunkline.lab import Lab
from trunkline.lab.blueprint import Blueprint


def two_switches(*links, hosts=(1, 2)):
    return Blueprint.of({"west": [1], "east": [2]}, links, hosts)


def carry(lab: Lab, src: str, dst: str, link_port: int) -> None:
    """Join two hosts over the link that has this port number at both ends, under a label."""
    for name in (src, dst):
        port = lab.blueprint.host(name).port
        rules = (
            f"in_port={port.number},actions=push_vlan:0x8100,mod_vlan_vid:5,output:{link_port}\n"
            f"in_port={link_port},dl_vlan=5,actions=pop_vlan,output:{port.number}\n"
        )
        lab.ofctl("add-flows", port.switch, "-", stdin=rules)
    lab.appctl("revalidator/purge")
