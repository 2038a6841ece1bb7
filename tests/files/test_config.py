import re
from dataclasses import astuple, replace
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from tests.files.saved_forms import SAVED_FORMS, assert_one_clear_line, damaged, seeded
from trunkline.files import config_schema
from trunkline.files.config import MAX_CONFIG_BYTES, load_config
from trunkline.model.config import Address, Domain, Limits, LinkSettings, SwitchSettings, Timers
from trunkline.model.errors import InputError
from trunkline.model.intent import (
    DIFFSERV,
    AccessRule,
    Between,
    HeaderMatch,
    Intent,
    LinkEnd,
    Pin,
    PolicyChoice,
    Segment,
    TrafficClass,
)
from trunkline.model.topology import Port

REFERENCE = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text("utf-8")
SMALL, LARGE = re.findall(r"```yaml\n(.*?)```", REFERENCE, re.DOTALL)


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "net.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return load


def test_the_small_example_loads_with_the_defaults(load, tmp_path):
    config = load(SMALL)
    assert config.state_dir == tmp_path / "state"
    assert config.controllers["east-1"].listen == Address("127.0.0.1", 6654)
    assert config.network.domains["east"] == Domain(("east-1", "west-1"), (4, 5, 6))
    assert config.network.intent == Intent()
    assert (config.network.limits, config.network.timers) == (Limits(), Timers())


def test_the_large_example_means_what_it_says(load, tmp_path):
    config = load(LARGE)
    network, intent = config.network, config.network.intent
    assert config.tls_dir == tmp_path / "certs"
    assert config.etcd[2] == Address("10.1.0.3", 2379)
    assert config.coordinators["root-2"].dashboard == Address("127.0.0.1", 8400)
    assert network.switches == {1: SwitchSettings("lobby", 120, (7, 8))}
    assert network.links[1] == LinkSettings(Between(LinkEnd(2, 3), LinkEnd(5)), 1e9, (4, 5, 6, 8))
    assert network.limits == Limits(hosts_per_port=1024)
    assert network.timers == Timers(host_idle_s=600)
    assert intent.pins[1] == Pin(
        "mirror", "10.0.0.5", "10.0.0.9", (), Between(LinkEnd(1), LinkEnd(4)), 6, None, 873
    )
    assert intent.drained_links == (Between(LinkEnd(3), LinkEnd(26)),)
    trading = (HeaderMatch(dst_ip="10.0.7.0/24", protocol=17),)
    own = TrafficClass("trading", trading, 30, None, 0.005, 46, 50e6, 1)
    assert intent.classes == (*DIFFSERV, own)
    assert intent.access[1] == AccessRule("no-ssh", False, HeaderMatch(protocol=6, dst_port=22), 20)
    assert intent.segments[0] == Segment("guests", (), (Port(1, 7), Port(1, 8)))


def test_the_reference_names_every_key():
    sections = [
        value
        for value in vars(config_schema).values()
        if isinstance(value, type) and issubclass(value, config_schema.Section)
    ]
    keys = {key for section in sections for key in section.model_fields}
    assert len(keys) > 50
    assert {key for key in keys if not re.search(rf"`{key}`|`[^`\n]*\b{key}:", REFERENCE)} == set()


@pytest.mark.parametrize(("section", "defaults"), [("limits", Limits()), ("timers", Timers())])
def test_the_reference_gives_each_limit_and_timer_its_default(load, section, defaults):
    text = REFERENCE.split(f"## {section.title()}\n")[1].split("\n## ")[0]
    rows = dict(re.findall(r"\| `(\w+)` \| ([^|]+) \|", text))
    assert len(rows) == len(astuple(defaults))
    assert getattr(load(SMALL + yaml.dump({section: rows})).network, section) == defaults
    sevens = load(SMALL + yaml.dump({section: dict.fromkeys(rows, 7)})).network
    assert set(astuple(getattr(sevens, section))) == {7}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_however_it_is_saved_it_loads_the_same(load, form):
    text = LARGE.replace("lobby", "Büro")
    assert load(SAVED_FORMS[form](text)) == load(text)


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_value(load):
    assert load(f"# Büro\n{SMALL}".encode("cp1252")) == load(SMALL)
    with pytest.raises(InputError, match=r":9: .* save the file as UTF-8"):
        load((SMALL + "switches: {1: {name: Büro}}").encode("cp1252"))


def test_a_stray_byte_in_a_comment_leaves_utf8_names_alone(load):
    text = (SMALL + "switches: {1: {name: Büro}} # ").encode()
    assert load(text + b"\x92").network.switches[1].name == "Büro"


def test_yaml_gives_no_value_a_type_of_its_own(load):
    network = load(
        SMALL.replace("[1, 2, 3]", "[1, 0000000000000010]")
        + "links: [{between: [1:3, 0000000000000010]}]\nswitches: {1: {name: no}}\n"
        + "policy: {name: energy, options: {protect: off, ceiling: 0.80}}"
    ).network
    assert network.links[0].between == Between(LinkEnd(1, 3), LinkEnd(16))
    assert network.switches[1].name == "no"
    assert network.intent.policy == PolicyChoice("energy", {"protect": "off", "ceiling": "0.80"})


def test_short_forms_and_merges_are_expanded(load, tmp_path):
    config = load(
        SMALL + "classes: diffserv\nplugins: ../mine.py\npins:\n"
        "access: [&a {action: deny}, {<<: *a, order: 5}, {<<: *a, action: allow}]"
    )
    assert config.plugins == (tmp_path.parent / "mine.py",)
    assert config.network.intent.classes == DIFFSERV
    first = AccessRule("rule-1", False, HeaderMatch(), 10)
    assert config.network.intent.access == (
        first,
        replace(first, name="rule-2", order=5),
        replace(first, name="rule-3", allow=True, order=30),
    )


ROOT = '  root-1: {listen: "127.0.0.1:7400"}\n'
LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (SMALL.replace("4, 5", "3, 5"), ":8: switch 3 is in both west and east; a switch belongs"),
        (SMALL.replace("[east-1,", "[east1,"), ":8: controller east1 .* did you mean 'east-1'"),
        (SMALL.replace("6654", "6653"), ":5: west-1 .* and east-1 .* are both on 127.0.0.1:6653"),
        (SMALL.replace("127.0.0.1:6654", "localhost:7400"), ":5: root-1 .* are both on"),
        (
            SMALL.replace('6654"', '6654", metrics: 0.0.0.0:6653') + "allow_plaintext: true",
            ":5: west-1 .* are both on",
        ),
        (SMALL.replace(ROOT, ROOT + "  b: {listen: 127.0.0.1:1}\n"), ":1: several coordinators"),
        (SMALL.replace(ROOT, ROOT * 2), ":3: key 'root-1' is already on line 2"),
        (SMALL.replace("root-1", "../up"), ":2: .* cannot be a name"),
        (SMALL.replace("root-1", "west-1"), ":4: west-1 is both a coordinator and a controller"),
        (SMALL.replace('{listen: "127.0.0.1:7400"}', "{}"), ":2: .* 'listen' is missing"),
        (SMALL.replace("  east-1", "\teast-1"), ":5: .* indent with spaces"),
        (SMALL.replace("domains", "Domain"), ":6: unknown key 'Domain'; did you mean 'domains'"),
        (SMALL + "links:\n- between: [1, 4]\n  capasity: 1", ":11: .* did you mean 'capacity'"),
        (SMALL + "links:\n- between: [1, 4]\n  capacity: 0", ":11: links.capacity: '0' is too"),
        (SMALL + "links:\n- between: [1, 7]", ":10: links: switch 7 is in no domain"),
        (SMALL + "links: {between: [1, 4]}", ":9: links: this takes a list"),
        (SMALL + "switches:\n  1: {}\n  0x1: {}", ":11: switches: switch 1 has two entries"),
        (SMALL + "drain:\n  switches:\n  - 1\n  - 7", ":12: drain: switch 7 is in no domain"),
        (SMALL + "classes:\n- diffserv\n- {name: bulk, match: {}}", ":11: .* used twice"),
        (SMALL + "access:\n- action: allow\n  match:\n    src_ip:", ":12: .* value is missing"),
        (SMALL + "access:\n- action: allow\n  match:", ":11: access.match: this takes keys"),
        (SMALL + "policy:\xa0ecmp\nlinks: []", "no-break space"),
        (SMALL + "---\npolicy: ecmp", ":9: a second YAML document"),
        (SMALL + "policy: !!python/name:os.getcwd", ":9: tag .* has no meaning"),
        (SMALL + "links: &a [*a]", ":9: alias 'a' has no anchor"),
        (LAUGHS, "over 200,000 values"),
        ("a: " + "[" * 21 + "]" * 21, ":1: values are nested over 20 deep"),
        ("a: " + "[" * 100_000, ":1: .*nest"),
        ("#" * (MAX_CONFIG_BYTES + 1), "over the limit of 4 MiB"),
        ("# nothing", "this is no configuration"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_fault_is_reported_with_its_line_and_fix(load, tmp_path, text, told):
    with pytest.raises(InputError, match=told) as caught:
        load(text)
    assert_one_clear_line(caught.value, tmp_path / "net.yaml")


@pytest.mark.parametrize(
    "text",
    [
        SMALL.replace("127.0.0.1:7400", "0.0.0.0:7400"),
        SMALL.replace("127.0.0.1:6653", "west.example:6653"),
        SMALL.replace('7400"', '7400", dashboard: 192.0.2.1:80'),
        SMALL + "etcd: [192.0.2.1:2379]\n",
    ],
    ids=["wildcard", "host name", "dashboard", "etcd"],
)
def test_plain_text_beyond_loopback_needs_a_setting(load, text):
    with pytest.raises(InputError, match="not loopback"):
        load(text + "allow_plaintext: no")
    assert load(text + "allow_plaintext: true").allow_plaintext
    assert load(text + "tls: {dir: certs}").tls_dir.name == "certs"


def test_metrics_beyond_loopback_need_the_setting_even_with_tls(load):
    text = SMALL.replace('7400"', '7400", metrics: 192.0.2.1:9400') + "tls: {dir: certs}\n"
    with pytest.raises(InputError, match="metrics are always plain text"):
        load(text)
    assert load(text + "allow_plaintext: true").tls_dir.name == "certs"


@seeded
@given(data=damaged(LARGE))
def test_no_damaged_file_gives_a_traceback(load, tmp_path, data):
    try:
        assert load(data).network.domains
    except InputError as error:
        assert_one_clear_line(error, tmp_path / "net.yaml")


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@seeded
@given(
    chance=st.randoms(use_true_random=True),
    value=st.sampled_from([None, [], {}, [[]], [None], [{}], {"name": []}, "", "-1", "x"]),
)
def test_no_value_of_the_wrong_shape_gives_a_traceback(load, tmp_path, chance, value):
    document = yaml.load(LARGE, yaml.CBaseLoader)
    parent, key = chance.choice(list(places(document)))
    parent[key] = value
    try:
        assert load(yaml.dump(document, Dumper=yaml.CSafeDumper)).network.domains
    except InputError as error:
        assert_one_clear_line(error, tmp_path / "net.yaml")
