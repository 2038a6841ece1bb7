"""What the arrays of a network say about its shape."""

import networkx as nx
from hypothesis import given
from hypothesis import strategies as st

from tests.policies.test_balanced import situations
from trunkline.policies.graph import Graph


@given(situations(), st.data())
def test_the_bridges_are_those_that_networkx_finds(situation, data):
    down = data.draw(st.sets(st.sampled_from(list(situation.network.links)), max_size=3))
    graph = Graph(situation.network.without(down))
    ends = [(link.src.switch, link.dst.switch) for link in graph.links]
    bridges = set(nx.bridges(nx.MultiGraph([(a, b) for a, b in ends if a < b])))
    assert graph.bridges().tolist() == [(a, b) in bridges or (b, a) in bridges for a, b in ends]
