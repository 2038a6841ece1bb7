"""Hypothesis strategies for networks."""

from hypothesis import strategies as st

from trunkline.lab.blueprint import Blueprint


@st.composite
def blueprints(draw, max_switches=6):
    """A connected network in two domains, with cycles, parallel links and transit switches."""
    dpids = list(range(1, draw(st.integers(3, max_switches)) + 1))
    pairs = st.lists(st.sampled_from(dpids), min_size=2, max_size=2, unique=True).map(tuple)
    tree = [(draw(st.integers(1, dpid - 1)), dpid) for dpid in dpids[1:]]
    extra = draw(st.lists(pairs, min_size=1, max_size=len(dpids)))
    hosts = draw(st.lists(st.sampled_from(dpids), min_size=2, max_size=3, unique=True))
    shuffled, cut = draw(st.permutations(dpids)), draw(st.integers(1, len(dpids) - 1))
    return Blueprint.of({"a": shuffled[:cut], "b": shuffled[cut:]}, [*tree, *extra], hosts)
