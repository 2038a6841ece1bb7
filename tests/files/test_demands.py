import pytest
from hypothesis import given

from tests.files.saved_forms import SAMPLES, SAVED_FORMS, assert_one_clear_line, damaged, seeded
from trunkline.files.demands import read_demands
from trunkline.files.gravity import gravity_demands
from trunkline.files.names import SwitchNames
from trunkline.files.topology import read_topology
from trunkline.model.errors import InputError
from trunkline.model.topology import Link, Network, Port, Switch
from trunkline.model.traffic import Demand

CLEAN = (SAMPLES / "square.csv").read_text("utf-8")
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
NAMES = read_topology(SAMPLES / "square.json").names
DEMANDS = (Demand(1, 3, 30e6), Demand(2, 4, 1200.5e6), Demand(3, 2, 2.25e6))

FORMS = {name: save(CLEAN) for name, save in SAVED_FORMS.items()} | {
    "windows-1252": CLEAN.encode("cp1252"),
    "dos": CLEAN.encode("cp850"),
    "macintosh": CLEAN.encode("mac_roman"),
    "decimal commas": SEMICOLONS,
    "grouped thousands": "sep=;\n" + SEMICOLONS.replace("1200,5", "1.200,5"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "title and empty rows": "Traffic, March\n,,\n" + CLEAN.replace("\n", "\n,,\n\n# checked\n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "letter case": CLEAN.upper(),
    "units": CLEAN.replace("30", "30M").replace("1200.5", "1.2005Gbps").replace("25", "25 Mbit/s"),
    "ids and a unit in the header": "Rate (kbit/s),To,From\n30000,2,0\n1200500,3,1\n2250,1,2",
}


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES):
        path = tmp_path / "d.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_demands(path, names)

    return read


def names_of(*titles):
    return SwitchNames(Network.of((Switch(n, title) for n, title in enumerate(titles, 1)), ()))


@pytest.mark.parametrize("form", FORMS)
def test_however_it_is_saved_it_gives_the_clean_result(read, form):
    result = read(FORMS[form])
    assert (result.demands, result.assumed) == (DEMANDS, ())


@pytest.mark.parametrize(("name", "code_page"), [("Київ", "cp1251"), ("東京", "cp932")])
def test_the_topology_settles_the_code_page(read, name, code_page):
    data = f"src,dst,rate\n{name},b,1".encode(code_page)
    assert read(data, names_of(name, "b")).demands == (Demand(1, 2, 1e6),)


@pytest.mark.parametrize(
    ("first", "second", "mbps"),
    [("1.500", "2,5", 1500), ("1,500", "2,5", 1.5), ("1.500", "0.125", 1.5)],
)
def test_another_rate_settles_the_decimal_mark(read, first, second, mbps):
    assert read(f"src;dst;rate\n0;1;{first}\n1;0;{second}").demands[0].rate_bps == mbps * 1e6


def test_no_row_is_merged_or_left_out_silently(read):
    result = read("src,dst,rate,note\n#1,b,1,x\n#1,b,2\nb,b,5\n#N/A,b,7", names_of("#1", "b"))
    assert result.demands == (Demand(1, 2, 3e6),)
    endings = [": note", "'#': 5", "1 row to an earlier one for the same pair", "itself at b"]
    assert all(a.endswith(end) for a, end in zip(result.assumed, endings, strict=True))


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (CLEAN + "Bon,Köln,1", ":5: the topology has no node 'Bon'; did you mean 'Bonn'"),
        ("title\n\n" + CLEAN + "Bonn,Köln,-1", ":7: '-1' is negative"),
        (CLEAN + "Bonn,Köln,2,5", ":5: the row has more cells"),
        (CLEAN + "Bonn,Köln", ":5: 'Bonn,Köln' lacks src, dst or rate"),
        (CLEAN + '"' + "x" * 200_000, ":5: this is not valid CSV"),
        ("src;dst;rate\n0;1;1.500", ":2: the point in '1.500' may mark decimals or thousands"),
        ('src,dst,rate\n0,1,"1,500"', ":2: the comma in '1,500' may mark decimals or thousands"),
        ("src,dst,rate (MB/s)\n0,1,1", ":1: 'MB/s' is not a unit of bits"),
        ("src,dst,rate,Rate\n0,1,1,2", ":1: two columns both give the rate"),
        ("0,1,1", ":1: no header names the columns"),
        ("src,dst,rate", ":1: no demand follows"),
        ("src,dst,rate\nKöl,0,1".encode("cp1252"), ":2: .* --encoding"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_fault_is_reported_with_its_line_and_fix(read, tmp_path, content, told):
    with pytest.raises(InputError, match=told) as caught:
        read(content)
    assert_one_clear_line(caught.value, tmp_path / "d.csv")


@seeded
@given(data=damaged(CLEAN) | damaged(SEMICOLONS))
def test_no_damaged_file_gives_a_traceback(read, tmp_path, data):
    try:
        assert all(0 < demand.rate_bps < 1e19 for demand in read(data).demands)
    except InputError as error:
        assert_one_clear_line(error, tmp_path / "d.csv")


def test_gravity_follows_attached_capacity_and_just_fills_the_fullest_link():
    cables = [(Port(1, 1), Port(2, 1), 10.0), (Port(2, 2), Port(3, 1), 30.0)]
    links = [Link(*ends, bps) for a, b, bps in cables for ends in ((a, b), (b, a))]
    demands = gravity_demands(Network.of(map(Switch, (1, 2, 3, 4)), links))
    # The masses are 10, 40 and 30, and link 1-2 carries the products 400 and 300.
    one_way = {(1, 2): 400 / 70, (1, 3): 300 / 70, (2, 3): 1200 / 70}
    both_ways = one_way | {(b, a): rate for (a, b), rate in one_way.items()}
    assert {(d.src, d.dst): d.rate_bps for d in demands} == pytest.approx(both_ways)
