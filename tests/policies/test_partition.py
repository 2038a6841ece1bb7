from collections import Counter

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trunkline.files.topology import read_topology
from trunkline.model.errors import InputError
from trunkline.model.topology import Link, Network, Port, Switch
from trunkline.policies.partition import partition


def network_of(graph):
    graph = nx.convert_node_labels_to_integers(graph, first_label=1)
    cables = [(Port(a, n), Port(b, n)) for n, (a, b) in enumerate(graph.edges(), 1)]
    links = [Link(*ends, 1e9) for cable in cables for ends in (cable, cable[::-1])]
    return Network.of(map(Switch, graph), links)


def measure(network, domains):
    """The sizes, the number of trunks, and whether every domain is connected."""
    owner = partition(network, domains)
    ends = [(link.src.switch, link.dst.switch) for link in network.links.values()]
    inside = nx.Graph((a, b) for a, b in ends if owner[a] == owner[b])
    inside.add_nodes_from(owner)
    sizes = Counter(owner.values())
    assert list(sizes) == list(range(domains))
    trunks = sum(owner[a] != owner[b] for a, b in ends) // 2
    return sorted(sizes.values()), trunks, nx.number_connected_components(inside) == domains


@pytest.mark.parametrize(
    ("graph", "sizes", "trunks"),
    [
        (nx.ring_of_cliques(4, 5), [5, 5, 5, 5], 4),
        (nx.barbell_graph(6, 0), [6, 6], 1),
        (nx.grid_2d_graph(4, 8), [16, 16], 4),
        (nx.grid_2d_graph(6, 6), [9, 9, 9, 9], 12),
        (nx.MultiGraph([(1, 2), (2, 3), (2, 3), (3, 4), (4, 1), (4, 1)]), [2, 2], 2),
        (nx.star_graph(5), [1, 1, 4], 2),
        (nx.path_graph(1), [1], 0),
        (nx.disjoint_union(nx.cycle_graph(5), nx.cycle_graph(5)), [5, 5], 0),
    ],
)
def test_the_natural_cut_is_found(graph, sizes, trunks):
    assert measure(network_of(graph), len(sizes)) == (sizes, trunks, True)


@pytest.mark.parametrize(
    ("name", "domains", "smallest", "largest"),
    [
        ("sndlib/nobel-germany", 3, 5, 7),
        ("sndlib/germany50", 5, 9, 11),
        ("gabriel/200/0", 8, 22, 28),
    ],
)
def test_real_networks_are_cut_within_the_tolerance(name, domains, smallest, largest):
    network = read_topology(name).network
    sizes, trunks, connected = measure(network, domains)
    assert connected
    assert smallest <= sizes[0] <= sizes[-1] <= largest
    assert trunks < len(network.links) / 2 / 3


def test_the_result_does_not_depend_on_the_order_of_the_network():
    network = network_of(nx.petersen_graph())
    backwards = Network(network.switches, dict(reversed(network.links.items())))
    assert partition(network, 3) == partition(backwards, 3)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(2, 25), st.integers(0, 10), st.randoms(use_true_random=True))
def test_every_domain_of_a_connected_network_is_connected(switches, extra_links, chance):
    graph = nx.MultiGraph((node, chance.randrange(node)) for node in range(1, switches))
    graph.add_edges_from(chance.sample(range(switches), 2) for _ in range(extra_links))
    sizes, _, connected = measure(network_of(graph), chance.randint(1, switches))
    assert connected
    assert sum(sizes) == switches


@pytest.mark.parametrize("domains", [0, 4])
def test_an_impossible_number_of_domains_is_refused(domains):
    with pytest.raises(InputError, match="use 1 to 3"):
        partition(network_of(nx.path_graph(3)), domains)
