"""Finding policies, checking their options, and refusing what a faulty one returns."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.policies.networks import REGISTRY, demands, flows, network, nodes
from trunkline.model.errors import InputError, TrunklineError
from trunkline.model.intent import PolicyChoice
from trunkline.model.plan import Plan, Situation
from trunkline.model.topology import Port
from trunkline.policies.planner import make_plan
from trunkline.policies.registry import BUILT_IN, Registry

ROOT = Path(__file__).parents[2]
#: Ports: 1:1-2:1, 2:2-3:1, 3:2-1:2, 3:3-4:1.
NET = network([(1, 2), (2, 3), (3, 1), (3, 4)])
TEMPLATE = '''"""Mine."""
from trunkline.model.plan import *
from trunkline.model.topology import Port as P

class Count(int): ...

def route(*path, share=1.0, **rest):
    return Plan({{Pair(1, 3): (Route(path, share),)}}, **rest)

def plan(situation, options):
    {}
'''


def run(tmp_path, body, previous=None):
    file = tmp_path / "mine.py"
    file.write_text(TEMPLATE.format(body))
    situation = Situation(NET, flows=flows(1, 3, [1]), previous=previous or Plan())
    return make_plan(situation, PolicyChoice("mine"), Registry([file]))


def test_the_pairs_that_a_plug_in_leaves_out_get_least_hop_routes_on_awake_links(tmp_path):
    made = run(tmp_path, "return route(P(1, 1), P(2, 2), asleep={P(3, 2)})")
    assert made.asleep == {Port(3, 2), Port(1, 2)}
    assert len(made.routes) == 12
    assert nodes(NET, made, 4, 1) == [(4, 3, 2, 1)]


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("return None", "the result is None, not a Plan"),
        ("return Plan(routes=[1])", "routes is [1], not a dict"),
        ("return Plan({(1, 3): ()})", "is (1, 3), not a Pair"),
        ("return Plan({Pair(1, 9): ()})", "does not join two switches"),
        ("return Plan({Pair(1, 3): Route((P(1, 2),))})", "not a tuple of Routes"),
        ("return Plan({Pair(1, 3): ()})", "add up to 0, not 1"),
        ("return route(1, 3)", "is 1, not a Port"),
        ("return route((1, 2))", "is (1, 2), not a Port"),
        ("return route(P(1, 7))", "1:7, where the network has no usable link"),
        ("return route()", "ends at switch 1, not at 3"),
        ("return route(P(1, 1))", "ends at switch 2, not at 3"),
        ("return route(P(2, 2))", "leaves by 2:2 when it is at switch 1"),
        ("return route(P(1, 1), P(1, 2))", "leaves by 1:2 when it is at switch 2"),
        ("return route(P(1, 1), P(2, 1), P(1, 2))", "loops: it comes to switch 1 twice"),
        ("return route(P(1, 2), P(3, 3), P(4, 1))", "loops: it comes to switch 3 twice"),
        ("return route(P(1, 2), share=0.5)", "add up to 0.5, not 1"),
        ("return route(P(1, 2), share=-1)", "is -1.0, not from 0 to 1"),
        ("return route(P(1, 2), share=float('nan'))", "is nan"),
        ("return route(P(1, 2), share='1')", "not a finite number"),
        ("return route(P(1, 2), asleep={P(3, 2)})", "1:2, which the plan puts to sleep"),
        ("return Plan(asleep={P(4, 1)})", "cut switch 4 off from 1"),
        ("return Plan(flows={situation.flows[0].key: (P(1, 1),)})", "5201 ends at switch 2"),
        ("return Plan(flows={FlowKey('a', 'b', 6, 1, 2): ()})", "not one of the situation's"),
        ("return Plan(figures={'x': float('inf')})", "the figure x is inf"),
        ("return Plan(notes='hello')", "not a tuple of strings"),
        ("return Plan(memory=lambda: 0)", "memory cannot be pickled"),
        ("return 1 / 0", "failed: ZeroDivisionError: division by zero ("),
        ("raise SystemExit", "mine.py:11)"),
    ],
)
def test_a_faulty_policy_is_named_with_its_fault(tmp_path, body, fault):
    with pytest.raises(TrunklineError, match=f"^policy mine .*{re.escape(fault)}"):
        run(tmp_path, body)


def test_memory_comes_back_through_a_process_that_never_loaded_the_plug_in(tmp_path):
    body = (
        "n = Count((situation.previous.memory or 0) + 1); return Plan(figures={'n': n}, memory=n)"
    )
    stored = pickle.dumps(run(tmp_path, body))
    for name in [name for name in sys.modules if name.startswith("trunkline_plugin_")]:
        del sys.modules[name]
    assert run(tmp_path, body, pickle.loads(stored)).figures == {"n": 2}


def test_one_policy_never_gets_the_memory_of_another(tmp_path):
    other = make_plan(Situation(NET), PolicyChoice("round-robin"), REGISTRY)
    assert run(tmp_path, "return Plan(notes=[str(situation.previous.memory)])", other).notes == (
        "None",
    )


@pytest.mark.parametrize(
    ("name", "text", "fault"),
    [
        ("a.py", None, "no such file"),
        ("a.txt", "", "call it NAME.py"),
        ("greedy.py", "", "already a policy greedy"),
        ("a.py", "def plan(:", "cannot be loaded: SyntaxError"),
        ("a.py", "x = 1", "has no function plan"),
        ("a.py", "plan = print; Options = dict", "no pydantic model"),
    ],
)
def test_a_file_that_is_no_policy_is_refused_and_leaves_no_trace(tmp_path, name, text, fault):
    if text is not None:
        (tmp_path / name).write_text(text)
    registry = Registry()
    with pytest.raises(InputError, match=fault):
        registry.add_file(tmp_path / name)
    assert registry.names() == Registry().names()


def test_an_installed_plug_in_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "acme_policy.py").write_text(TEMPLATE.format("return Plan()") + "FOLLOWS_LOAD = 0")
    (info := tmp_path / "acme-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[trunkline.policies]\nacme = acme_policy\nbad = gone\n")
    monkeypatch.syspath_prepend(tmp_path)
    registry = Registry()
    summaries = {info.name: info.summary for info in registry.describe()}
    assert summaries["acme"] == "Mine."
    assert "cannot be loaded" in summaries["bad"]
    assert not registry.traits("acme").follows_load


@pytest.mark.parametrize(
    ("name", "options", "fault"),
    [
        ("gredy", {}, "no policy 'gredy'; did you mean greedy?"),
        ("energy", {"celing": "1"}, "no option 'celing'; did you mean ceiling?"),
        ("ecmp", {"x": "1"}, "it takes none"),
        ("energy", {"ceiling": "120%"}, "option ceiling=120%: input should be less than"),
        ("multi-metric", {"load": "nan"}, "finite"),
        ("delay-bounded", {"max_delay": "5"}, "write a time with its unit"),
    ],
)
def test_a_bad_choice_is_refused_with_the_fix(name, options, fault):
    with pytest.raises(InputError, match=re.escape(fault)):
        REGISTRY.check(PolicyChoice(name, options))


def test_the_defaults_on_display_can_be_typed_back_and_are_in_the_manual():
    manual = (ROOT / "docs/policies.md").read_text()
    for name, summary, options in REGISTRY.describe():
        typed = PolicyChoice(name, {option.name: option.default for option in options})
        assert REGISTRY.options(typed) == REGISTRY.options(PolicyChoice(name))
        assert summary and f"`{name}`" in manual
        for option in options:
            assert option.help and f"| `{option.name}` | `{option.default}` |" in manual


def test_traits_say_when_to_plan_again():
    traits = {name: REGISTRY.traits(name) for name in BUILT_IN}
    assert [name for name in traits if not traits[name].follows_load] == ["shortest", "ecmp"]
    assert [name for name in traits if traits[name].follows_new_flows] == ["round-robin"]


def test_a_registry_imports_no_solver_until_one_is_needed():
    code = "import sys, trunkline.policies.registry as r; r.Registry(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, text=True
    )
    assert {"highspy", "scipy", "numpy"}.isdisjoint(loaded.stdout.split())


def test_the_tutorial_shows_the_example_and_the_example_routes_as_it_says():
    example = ROOT / "examples/least_delay.py"
    assert example.read_text() in (ROOT / "docs/writing-a-policy.md").read_text()
    registry = Registry()
    assert registry.add_file(example) == ["least_delay"]
    net = network([(1, 2, 20, 30), (1, 3, 20, 1), (3, 2, 20, 1)])
    situation = Situation(net, demands((1, 2, 10), (3, 2, 12)))
    for ceiling, route in (("120%", (1, 3, 2)), ("80%", (1, 2))):
        made = make_plan(situation, PolicyChoice("least_delay", {"ceiling": ceiling}), registry)
        assert nodes(net, made, 1, 2) == [route]
