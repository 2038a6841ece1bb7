import json

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.files.saved_forms import SAMPLES, SAVED_FORMS, assert_one_clear_line, damaged, seeded
from trunkline.files.node_link import to_node_link
from trunkline.files.topology import read_topology
from trunkline.model.errors import InputError
from trunkline.model.topology import Link, Network, Port, Switch
from trunkline.model.traffic import Demand

TEXTS = {f: (SAMPLES / f"square.{f}").read_text("utf-8") for f in ("json", "gml", "graphml")}
SQUARE = read_topology(SAMPLES / "square.json").network


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        text = json.dumps(content) if isinstance(content, dict) else content
        (tmp_path / "net").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_topology(tmp_path / "net", **options)

    return read


def graph(*edges, nodes="abc", **fields):
    return {
        "nodes": [node if isinstance(node, dict) else {"id": node} for node in nodes],
        "links": [{"source": a, "target": b, **more} for a, b, more in edges],
        **fields,
    }


def test_the_sample_has_its_names_parallel_links_capacities_and_delays():
    assert [s.name for s in SQUARE.switches.values()] == ["Köln", "Bonn", "Bad Ems", "Gießen"]
    from_bonn = [(link.dst, link.capacity_bps) for link in SQUARE.links_from[2]]
    assert from_bonn == [(Port(1, 1), 20e6), (Port(1, 2), 10e6), (Port(3, 1), 1500.5e6)]
    assert SQUARE.links[Port(2, 3)].delay_s == 2.5e-3
    assert SQUARE.links[Port(3, 2)].delay_s == 100 / 200_000
    assert SQUARE.links[Port(1, 1)].delay_s == pytest.approx(25.3 / 200_000, rel=0.01)


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_format_however_saved_gives_the_same_network(read, kind, form):
    assert read(SAVED_FORMS[form](TEXTS[kind])).network == SQUARE


@pytest.mark.parametrize("write", [nx.generate_gml, nx.generate_graphml])
def test_what_networkx_writes_is_read(read, write):
    drawn = nx.MultiGraph([("a", "é", {"capacity": 1e-2}), ("a", "é", {"capacity": 5})])
    network = read("\n".join(write(drawn))).network
    assert [switch.name for switch in network.switches.values()] == ["a", "é"]
    assert [link.capacity_bps for link in network.links_from[1]] == [1e4, 5e6]


def test_a_guessed_code_page_is_reported_and_a_named_one_is_not(read):
    polish = TEXTS["json"].replace("Bonn", "Łódź").encode("cp1250")
    assert "read as cp1252; --encoding" in read(polish).assumed[0]
    named = read(polish, encoding="cp1250")
    assert (named.network.switches[2].name, named.encoding_doubt) == ("Łódź", "")
    declared = read(TEXTS["graphml"].replace("UTF-8", "ISO-8859-1").encode("latin-1"))
    assert (declared.network, declared.encoding_doubt) == (SQUARE, "")
    with pytest.raises(InputError, match="not a known text encoding"):
        read(polish, encoding="rot13")


def test_repeated_labels_get_unique_names_and_must_be_told_apart(read):
    labels = [{"id": "x", "label": "Paris"}, {"id": "y", "label": "Paris"}]
    topology = read(graph(nodes=[*labels, {"id": "z", "label": "Paris#x"}]))
    assert list(topology.names.titles.values()) == ["Paris#x#1", "Paris#y", "Paris#x"]
    assert topology.names.find("y") == topology.names.find("paris#Y") == 2
    with pytest.raises(InputError, match="nodes are named 'Paris'"):
        topology.names.find("Paris")


def test_an_id_cannot_pass_for_a_name_where_the_two_overlap(read):
    names = read(graph(nodes=[{"id": 0, "label": "1"}, {"id": 1, "label": "2"}])).names
    assert names.find("1") == 1
    with pytest.raises(InputError, match="no node '0'"):
        names.find("0")


def test_what_is_missing_is_assumed_and_listed(read):
    document = graph(("a", "b", {"Capacity": 40}), ("b", "c", {}), ("c", "c", {}))
    topology = read(document)
    assert topology.assumed == (
        "left out 1 edge from a node to itself",
        "no capacity on 1 link: took 40.0 Mbit/s, the median of the others",
        "no delay, distance or coordinates for 2 links: took 1 ms",
    )
    given = read(document, capacity_bps=7e6).network
    assert [link.capacity_bps for link in given.links_from[2]] == [40e6, 7e6]


def test_opposite_directed_edges_are_one_link(read):
    edges = [("a", "b", {"bw": 10}), ("b", "a", {"bw": 20}), ("b", "c", {"bw": 30})]
    topology = read(graph(*edges, directed=True))
    assert [k.capacity_bps for k in topology.network.links.values()] == [10e6, 20e6, 30e6, 30e6]
    assert "took 1 one-way edge as full duplex" in topology.assumed


def test_a_snapshot_keeps_datapath_ids_ports_and_demands(read):
    big = 1234567890123456
    cables = [(Port(7, 9), Port(big, 2)), (Port(7, 4), Port(big, 5))]
    network = Network.of(
        [Switch(7, "west-7", "west", has_edge=False, power_w=3), Switch(big, "far", "east")],
        [
            Link(near, far, 1e6 * near.number, 0.5, power_steps_w=(1.0, 2.0))
            for cable in cables
            for near, far in (cable, cable[::-1])
        ],
    )
    demands = (Demand(7, big, 2.5e6),)
    topology = read(to_node_link(network, demands, {7: (1.0, 2.0)}))
    assert (topology.network, topology.demands) == (network, demands)
    assert (topology.positions, topology.names.find("0x7")) == ({7: (1.0, 2.0)}, 7)


def test_a_topohub_network_comes_with_its_demands():
    topology = read_topology("sndlib/nobel-germany")
    assert (len(topology.network.switches), len(topology.demands)) == (17, 121)
    with pytest.raises(InputError, match="did you mean 'sndlib/geant'"):
        read_topology("sndlib/gaent")


ENTITIES = '<!DOCTYPE graphml [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]>\n<graphml>&b;</graphml>'


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (TEXTS["gml"].replace("target 3", "target 9"), ":10: no node has the id '9'"),
        (TEXTS["gml"].replace("capacity 30", "capacity -3"), ":11: capacity: '-3' is negative"),
        (TEXTS["gml"].rstrip("]\n"), ":11: this '\\[' is never closed"),
        (TEXTS["graphml"].replace('id="3"', 'id="2"'), ":13: two nodes have the id '2'"),
        (TEXTS["graphml"].replace("Bad Ems", "A & B"), ":12: this is not valid XML"),
        (TEXTS["json"].replace('"capacity": 10', '"capacity": 0'), "edge 2: capacity: '0' carries"),
        (TEXTS["json"].replace('"capacity": 10', '"capacity": NaN'), "edge 2: capacity: 'nan'"),
        (TEXTS["json"].replace('"dist"', '"capacity"'), "the key 'capacity' twice"),
        (graph(*[("a", "b", {"source_port": 1})] * 2), "two links use port 1:1"),
        (graph(nodes=[{"id": 1, "dpid": 1}, "b"]), "node 2: other nodes have a dpid"),
        (graph(nodes=[]), "has no nodes"),
        (graph(nodes=range(20_001)), "over the limit of 20,000 nodes"),
        (ENTITIES, ":1: XML entities are not expanded"),
        ("<graphml>" + "<a>" * 100_000, "nested over 32 deep"),
        ("graph [" + "a [" * 100_000, "nested over 32 deep"),
        ("[" * 100_000, "nested over 32 deep"),
        (b"PK\x03\x04", "zip archive"),
        ("src,dst,rate", "this is not a topology"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_fault_is_reported_with_its_place_and_fix(read, tmp_path, content, told):
    with pytest.raises(InputError, match=told) as caught:
        read(content)
    assert_one_clear_line(caught.value, tmp_path / "net")


def assert_sound_or_refused(read, path, content):
    try:
        network = read(content).network
    except InputError as error:
        assert_one_clear_line(error, path)
    else:
        assert len({switch.title for switch in network.switches.values()}) == len(network.switches)
        for port, link in network.links.items():
            assert network.links[link.dst].dst == port
            assert 0 < link.capacity_bps <= 1e18
            assert 0 <= link.delay_s <= 1e9


@pytest.mark.parametrize("kind", TEXTS)
@seeded
@given(data=st.data())
def test_no_damaged_file_gives_a_traceback(read, tmp_path, kind, data):
    assert_sound_or_refused(read, tmp_path / "net", data.draw(damaged(TEXTS[kind])))


ODD = st.sampled_from([None, [], {}, [1, None], {"a": {"b": []}}, "", "a", -1, 2, 1e308, "\ud800"])
KEYS = [
    "id",
    "name",
    "dpid",
    "pos",
    "lat",
    "lon",
    "power",
    "has_edge",
    "capacity",
    "delay",
    "dist",
    "source_port",
    "demands",
]
ATTRIBUTES = st.dictionaries(st.sampled_from(KEYS), ODD, max_size=2)


@seeded
@given(node=ATTRIBUTES, edge=ATTRIBUTES, whole=ATTRIBUTES | ODD)
def test_no_attribute_of_the_wrong_shape_gives_a_traceback(read, tmp_path, node, edge, whole):
    document = graph(("a", "b", edge), nodes=[{"id": "a", **node}, "b"], graph=whole)
    assert_sound_or_refused(read, tmp_path / "net", document)
