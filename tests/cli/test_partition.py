import json

from tests.cli.in_process import trunkline
from tests.files.saved_forms import SAMPLES
from trunkline.files.config import load_config


def test_the_written_configuration_loads_with_every_switch_and_a_standby(tmp_path):
    path = tmp_path / "net.yaml"
    result = trunkline("partition", "sndlib/nobel-germany", "--domains", 3, "-o", path)
    network = load_config(path).network
    assert "3 domains" in result.out
    assert sorted(network.domain_by_switch()) == list(range(1, 18))
    assert [len(domain.controllers) for domain in network.domains.values()] == [2, 2, 2]
    assert "Berlin" in {switch.name for switch in network.switches.values()}
    assert network.links == (), "an assumed capacity must not override a port's speed"


def test_unequal_parallel_links_are_told_apart_by_port(tmp_path):
    result = trunkline("partition", SAMPLES / "square.gml", "--domains", 1, encoding="ascii")
    (tmp_path / "net.yaml").write_bytes(result.out.encode())
    network = load_config(tmp_path / "net.yaml").network
    assert network.switches[1].name == "Köln"
    assert {str(link.between): link.capacity_bps / 1e6 for link in network.links} == {
        "1:1-2:1": 20,
        "1:2-2:2": 10,
        "1-4": 30,
        "2-3": 1500.5,
        "3-4": 1000,
    }


def test_awkward_names_and_datapath_ids_survive(tmp_path):
    dpids = [1234567890123456, 2, 3]
    names = ["null", "x" * 70 + "a", "x" * 70 + "b"]
    nodes = [{"id": name, "dpid": hex(dpid)} for name, dpid in zip(names, dpids, strict=True)]
    (tmp_path / "net.json").write_text(json.dumps({"nodes": nodes, "edges": []}))
    trunkline("partition", tmp_path / "net.json", "--domains", 2, "-o", tmp_path / "net.yaml")
    switches = load_config(tmp_path / "net.yaml").network.switches
    assert set(switches) == set(dpids)
    assert switches[dpids[0]].name == "null"


def test_a_file_that_cannot_be_written_is_reported(tmp_path):
    result = trunkline("partition", "sndlib/abilene", "--domains", 2, "-o", tmp_path / "no" / "f")
    assert result.status == 2
    assert "cannot write the file" in result.err
