"""A column of times as plain data, and back."""

import re
from typing import Any

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.node import Node

# A zone is a name of the IANA database or an offset. Others could name a file.
_ZONE = r"(?!dateutil)[A-Z][\w/+:-]*"
_TYPES = re.compile(
    rf"(datetime64|timedelta64)\[(s|ms|us|ns)(?:, ({_ZONE}))?\]|period\[[\w-]{{1,12}}\]", re.ASCII
)


def encode_times(column: pd.Series) -> dict[str, Any]:
    """Dates, periods and durations are counted as pandas counts them."""
    index = pd.Index(column)
    if isinstance(index, pd.DatetimeIndex) and not _TYPES.fullmatch(str(index.dtype)):
        index = index.tz_convert("UTC")
    if _TYPES.fullmatch(str(index.dtype)):
        return {"type": str(index.dtype), "values": index.asi8}
    values = [each if isinstance(each, int | float) else str(each) for each in index.tolist()]
    return {"type": "label", "values": values}


def decode_times(node: Node) -> Any:
    """Undo `encode_times`."""
    if (kind := node["type"].of(str)) == "label":
        return [entry.of(int, float, str) for entry in node["values"].entries()]
    counts = np.array(node["values"].read([int]), np.int64)
    try:
        if not (parts := _TYPES.fullmatch(kind)):
            raise ValueError
        family, unit, zone = parts.groups()
        if family is None:
            return pd.PeriodIndex(pd.arrays.PeriodArray(counts, pd.PeriodDtype(kind)))
        index = pd.Index(counts.view(f"{family}[{unit}]"))
        return index.tz_localize("UTC").tz_convert(zone) if zone else index
    except (ValueError, TypeError, LookupError, AttributeError, OSError):
        raise InputError(f"{node.place} holds no times of a known type") from None
