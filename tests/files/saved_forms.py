"""The ways in which editors save one text, and random damage to it."""

import codecs
from pathlib import Path

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

SAMPLES = Path(__file__).parent / "samples"

SAVED_FORMS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "big-endian utf-16": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines around": lambda text: f"\n\n{text}\n\n".encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}

seeded = settings(
    max_examples=200,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)

_SPLINTERS = st.one_of(
    st.sampled_from([*"[]{}<>\"',;:#&*!|-.\t\n \\0", "null", "nan", "1e999", "9" * 5000, "é"]),
    st.sampled_from(["[]", "{}", "-1", "\\ud800", "&#0;", "<<: ", "*a", "&a ", "---\n", "²"]),
    st.text(max_size=4),
).map(lambda text: text.encode(errors="surrogatepass")) | st.binary(max_size=3)


@st.composite
def damaged(draw, text):
    """The text with a few stretches replaced. Most results get past the first check."""
    data, chance = text.encode(), draw(st.randoms(use_true_random=True))
    for splinter in draw(st.lists(_SPLINTERS, min_size=1, max_size=3)):
        start = chance.randrange(len(data) + 1)
        data = data[:start] + splinter + data[start + chance.choice([0, 1, 2, 5, 30]) :]
    return data


def assert_one_clear_line(error, path):
    message = str(error)
    assert message.startswith(str(path))
    assert message.isprintable()
    assert "; " in message
    assert len(message) < 1000
