"""The values that can label a subject or a category, beyond JSON's own."""

import datetime as dt
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from funcreg.persistence.kind import Kind, attributes, text


def zone_of(value: Any) -> str | float | None:
    """Return the time zone of one or many timestamps: its name, or else a fixed offset in seconds."""
    if (zone := value.tzinfo) is None:
        return None
    offset = zone.utcoffset(None) or dt.timedelta()
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or offset.total_seconds()


def in_zone(moments: Any, zone: str | float | None) -> Any:
    """Return one or many timestamps, given in UTC if they have a zone, in that zone."""
    if zone is None:
        return moments
    # Given text, pandas would also take the name of any file.
    found = ZoneInfo(zone).key if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
    return moments.tz_localize("UTC").tz_convert(found)


def _split_timestamp(value: pd.Timestamp) -> tuple:
    return int(value.asm8.view("i8")), value.unit, zone_of(value)


def _split_datetime(value: dt.datetime) -> tuple:
    return (pd.Timestamp(value),)


LABEL_KINDS = [
    text("float", float, repr, float),
    text("bytes", bytes, bytes.hex, bytes.fromhex),
    text("decimal", Decimal, str, Decimal),
    text("uuid", UUID, str, UUID),
    text("date", dt.date, dt.date.isoformat, dt.date.fromisoformat),
    text("time", dt.time, dt.time.isoformat, dt.time.fromisoformat),
    Kind("datetime", dt.datetime, ("timestamp",), _split_datetime, pd.Timestamp.to_pydatetime),
    attributes("timedelta", dt.timedelta, "days", "seconds", "microseconds"),
    Kind(
        "timestamp",
        pd.Timestamp,
        ("count", "unit", "zone"),
        _split_timestamp,
        lambda count, unit, zone: in_zone(pd.Timestamp(np.datetime64(count, unit)), zone),
    ),
    Kind(
        "duration",
        pd.Timedelta,
        ("count", "unit"),
        lambda value: (int(value.asm8.view("i8")), value.unit),
        lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    ),
    Kind(
        "period",
        pd.Period,
        ("ordinal", "frequency"),
        lambda value: (value.ordinal, value.freqstr),
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    attributes("interval", pd.Interval, "left", "right", "closed"),
    Kind("na", type(pd.NA), (), lambda _: (), lambda: pd.NA),
    Kind("nat", type(pd.NaT), (), lambda _: (), lambda: pd.NaT),
]
