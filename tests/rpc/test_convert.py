import typing

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from trunkline.model import config, control, forwarding, intent, tables, topology, traffic, views
from trunkline.rpc.convert import from_proto, to_proto
from trunkline.rpc.v1 import admin_pb2, control_pb2, forwarding_pb2, network_pb2

MODELS = {
    name: value
    for module in (config, control, forwarding, intent, tables, topology, traffic, views)
    for name, value in vars(module).items()
    if isinstance(value, type)
}
MIRRORED = [
    pytest.param(MODELS[name], getattr(module, name), id=name)
    for module in (network_pb2, forwarding_pb2, control_pb2, admin_pb2)
    for name in module.DESCRIPTOR.message_types_by_name
    if name in MODELS
]
SCALARS = {
    int: st.integers(0, 2**31 - 1),
    float: st.floats(allow_nan=False),
    str: st.text(max_size=4),
}


def values(hint):
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint in SCALARS:
        return SCALARS[hint]
    if origin in (tuple, frozenset):
        return st.lists(values(arguments[0]), max_size=2).map(origin)
    if type(None) in arguments:
        return st.none() | values(arguments[0])
    if origin is not None:
        return st.dictionaries(*map(values, arguments), max_size=2)
    if hints := typing.get_type_hints(hint):
        return st.builds(hint, **{name: values(field) for name, field in hints.items()})
    return st.from_type(hint)


@pytest.mark.parametrize(("model", "message"), MIRRORED)
def test_a_message_has_exactly_the_fields_of_its_model(model, message):
    assert set(typing.get_type_hints(model)) == set(message.DESCRIPTOR.fields_by_name)


@pytest.mark.parametrize(("model", "message"), MIRRORED)
@settings(max_examples=8, suppress_health_check=list(HealthCheck))
@given(data=st.data())
def test_a_value_survives_the_wire(model, message, data):
    value = data.draw(values(model))
    wire = to_proto(value, message).SerializeToString()
    assert from_proto(message.FromString(wire), model) == value
