"""Times as plain data, and back: a column of them, and the timeline of a fit."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.node import Node
from graphem_toolkit._reading import Calendar
from graphem_toolkit._runs.grid import Grid
from graphem_toolkit._runs.timeline import KINDS, Timeline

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


def encode_timeline(timeline: Timeline) -> dict[str, Any]:
    """The key `clock`. A fit with no times has none."""
    calendar, grid, n_averaged = timeline.calendar, timeline.grid, list(timeline.n_averaged)
    if timeline.kind is None:
        return {}
    clock = {
        "kind": timeline.kind,
        "zone": _zone_name(timeline.zone),
        "calendar": calendar and {"unit": calendar.unit, "step": calendar.step},
        "grid": grid and {"origin": grid.origin, "lead": grid.lead, "averaged": n_averaged},
    }
    return {"clock": clock}


def _zone_name(zone: Any) -> str | None:
    """Its name in the IANA database, or its fixed offset. The machine's own zone has neither."""
    if zone is None:
        return None
    if named := re.fullmatch(_ZONE, str(zone)) or re.search(rf"(?<=zoneinfo/){_ZONE}", str(zone)):
        return named[0]
    offset = zone.utcoffset(None)
    return None if offset is None else str(datetime.timezone(offset))


def decode_timeline(node: Node) -> Timeline:
    """Read the key `clock`."""
    kind, zone = node["kind"].word(KINDS), node["zone"].read((str, None))
    if zone is not None:
        if kind != "dates":
            raise InputError(f"{node.place} has a zone but no dates")
        zone = decode_times(Node({"type": f"datetime64[s, {zone}]", "values": []}, node.place)).tz
    if (steps := node["calendar"]).value is None:
        return Timeline(kind, zone)
    unit = steps["unit"].word(KINDS[kind])
    step = steps["step"].finite(lowest=1e-100 if unit == "number" else 1)
    if unit != "number" and (step % 1 or step >= 2**62):
        raise InputError(f"{steps.place}.step is no whole number of its units")
    calendar = Calendar(unit, step if step % 1 or step >= 2**62 else int(step))
    if (cells := node["grid"]).value is None:
        return Timeline(kind, zone, calendar)
    origin = None if cells["origin"].value is None else cells["origin"].finite()
    if (lead := cells["lead"].finite(lowest=0)) > 1:
        raise InputError(f"{cells.place}.lead is out of range")
    grid = Grid(calendar, origin, lead)
    return Timeline(kind, zone, calendar, grid, cells["averaged"].read([int]))
