import math

import numpy as np
import pytest
from asyncua import ua
from hypothesis import given, settings
from hypothesis import strategies as st

from server.config.variables import Mv
from server.link.address import Address
from server.link.values import RANGES, Kind, Reading, nearest, variant
from server.runtime.stages.limit import UnsafeMove, limit, window

SIZES = st.floats(-1e6, 1e6)


@settings(max_examples=500)
@given(SIZES, st.floats(0, 1e6), st.floats(1e-3, 1e6), st.floats(), st.floats(), st.sampled_from(list(RANGES)))
def test_whatever_is_asked_the_value_on_the_wire_keeps_every_limit(low, span, max_move, readback, wanted, kind):
    mv = Mv(node="i=1", min=low, max=low + span, max_move=max_move)
    try:
        value = nearest(kind, limit(mv, readback, wanted), *window(mv, readback))
    except UnsafeMove:
        assert not (math.isfinite(wanted) and mv.min <= readback <= mv.max)
        return
    if value is not None:
        sent = ua.ua_binary.variant_from_binary(
            ua.utils.Buffer(ua.ua_binary.variant_to_binary(variant(kind, value)))
        ).Value
        assert mv.min <= sent <= mv.max
        assert readback - max_move <= sent <= readback + max_move


@pytest.mark.parametrize(
    ("kind", "value", "low", "high", "expected"),
    [
        (Kind.Float, 273.15, 273.15, 340, float(np.float32(273.15002))),
        (Kind.Float, 0.1, 0, 0.1, float(np.float32(0.099999994))),
        (Kind.Double, 0.1, 0, 0.1, 0.1),
        (Kind.Int16, 10.6, 0, 10.6, 10),
        (Kind.Int16, 1e6, 0, 1e6, 32767),
        (Kind.UInt16, -3, -5, 5, 0),
        (Kind.Int32, 0.5, 0.2, 0.8, None),
    ],
)
def test_rounding_to_the_tags_type_goes_inwards(kind, value, low, high, expected):
    assert nearest(kind, value, low, high) == expected


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (ua.DataValue(1.0, ua.StatusCode(ua.StatusCodes.BadSensorFailure)), "has status BadSensorFailure"),
        (
            ua.DataValue(1.0, ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)),
            "has status UncertainLastUsableValue",
        ),
        (ua.DataValue(None), "has no value"),
        (ua.DataValue(math.nan), "is nan"),
        (ua.DataValue("7"), "is not a number"),
    ],
)
def test_only_a_good_finite_number_is_a_reading(data, problem):
    assert Reading.of(data) == Reading(None, problem)


@pytest.mark.parametrize(
    ("text", "identifier", "index"),
    [
        ("i=2258", 2258, 0),
        ("ns=2;i=7", 7, 2),
        ('ns=3;s="DB1"."A;B=1"', '"DB1"."A;B=1"', 3),
        ("nsu=urn:plant;s=12", "12", 1),
    ],
)
def test_node_ids(text, identifier, index):
    assert Address.parse(text).resolve(["http://opcfoundation.org/UA/", "urn:plant"]) == ua.NodeId(identifier, index)
