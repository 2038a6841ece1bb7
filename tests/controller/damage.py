"""Damaged copies of sound bytes. They get further into a parser than random ones do."""

from hypothesis import strategies as st

#: Lengths of 0 and of too much are what parsers stumble over.
_PATCHES = st.sampled_from([b"\0", b"\0\0", b"\xff\xff", b"\0\x04"]) | st.binary(max_size=4)


@st.composite
def damaged(draw, samples):
    """One of the samples, with bytes overwritten and perhaps with another end."""
    data = bytearray(draw(st.sampled_from(samples)))
    for at, patch in draw(st.lists(st.tuples(st.integers(0, len(data)), _PATCHES), max_size=4)):
        data[at : at + len(patch)] = patch
    if draw(st.integers(0, 3)) == 0:
        data[draw(st.integers(0, len(data))) :] = draw(st.binary(max_size=16))
    return bytes(data)


def with_each_word_spoilt(sample):
    """Every copy that has one pair of bytes set to 0 or to the most, or that ends early."""
    for at in range(0, len(sample), 2):
        yield sample[:at]
        for word in (b"\0\0", b"\xff\xff"):
            yield sample[:at] + word + sample[at + 2 :]
