"""The part of the Sparkplug B 3.0 payload (specification, chapter 6) that an edge node needs."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from sunahead.outputs.scalars import Scalar

# Messages as (field, number, type); a type in brackets repeats.
SCHEMA = {
    "PropertyValue": [("type", 1, "uint32"), ("int_value", 3, "uint32"), ("string_value", 8, "string")],
    "PropertySet": [("keys", 1, "[string]"), ("values", 2, "[PropertyValue]")],
    "Metric": [
        ("name", 1, "string"),
        ("timestamp", 3, "uint64"),
        ("datatype", 4, "uint32"),
        ("is_null", 7, "bool"),
        ("properties", 9, "PropertySet"),
        ("long_value", 11, "uint64"),
        ("double_value", 13, "double"),
        ("boolean_value", 14, "bool"),
        ("string_value", 15, "string"),
    ],
    "Payload": [("timestamp", 1, "uint64"), ("metrics", 2, "[Metric]"), ("seq", 3, "uint64")],
}
INT32, INT64, DOUBLE, BOOLEAN, STRING, DATETIME = 3, 4, 10, 11, 12, 13
DATATYPES = {
    int: (INT64, "long_value"),
    float: (DOUBLE, "double_value"),
    bool: (BOOLEAN, "boolean_value"),
    str: (STRING, "string_value"),
    datetime: (DATETIME, "long_value"),
}
QUALITY_CODES = {"bad": 0, "good": 192, "stale": 500}  # section 6.4.9.1
REBIRTH = "Node Control/Rebirth"
MAX_COMMAND_BYTES = 1 << 16


def _payload_class() -> Any:
    """Build the class at run time: code from protoc would tie the device to one protobuf release."""
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for name, fields in SCHEMA.items():
        message = file.message_type.add(name=name)
        for field_name, number, written in fields:
            kind = written.strip("[]")
            label = kinds.LABEL_OPTIONAL if kind == written else kinds.LABEL_REPEATED
            field = message.field.add(name=field_name, number=number, label=label)
            if kind in SCHEMA:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


Payload = _payload_class()


def encode(metrics: Mapping[str, Scalar], time_s: float, seq: int | None, *, birth: bool = False) -> bytes:
    """Return a payload: a birth, data, or without `seq` a death. Data leaves out types and units."""
    payload = Payload(timestamp=_milliseconds(time_s), seq=seq)
    for name, (value, unit, quality) in metrics.items():
        datatype, field = DATATYPES[float if value is None else type(value)]
        metric = payload.metrics.add(name=name, timestamp=payload.timestamp)
        if birth or seq is None:
            metric.datatype = datatype
        if value is None:
            metric.is_null = True
        else:
            setattr(metric, field, _milliseconds(value.timestamp()) if isinstance(value, datetime) else value)
        if birth and unit:
            metric.properties.keys.append("engUnit")
            metric.properties.values.add(type=STRING, string_value=unit)
        if quality:  # also when good, since a host may keep the last one that it read
            metric.properties.keys.append("Quality")
            metric.properties.values.add(type=INT32, int_value=QUALITY_CODES[quality])
    return payload.SerializeToString()


def asks_for_rebirth(command: bytes) -> bool:
    if len(command) > MAX_COMMAND_BYTES:
        return False
    try:
        return any(
            metric.name == REBIRTH and metric.boolean_value for metric in Payload.FromString(command).metrics
        )
    except DecodeError:
        return False


def _milliseconds(time_s: float) -> int:
    return max(0, round(time_s * 1000))
