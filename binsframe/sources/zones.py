"""Fixed offsets from UTC that are not whole hours, for which polars has no zone."""

from __future__ import annotations

import datetime as dt

# The places that keep such an offset all year, by its minutes.
_ZONES = {
    -570: "Pacific/Marquesas",
    270: "Asia/Kabul",
    330: "Asia/Kolkata",
    345: "Asia/Kathmandu",
    390: "Asia/Yangon",
    570: "Australia/Darwin",
}


def odd_offset(zone: dt.tzinfo | None) -> dt.timedelta | None:
    """The offset of a zone that is one of these."""
    offset = None if zone is None else zone.utcoffset(None)
    return offset if offset and offset % dt.timedelta(hours=1) else None


def stand_in_zone(offset: dt.timedelta) -> str:
    """The zone that polars holds such a column in. The instants are the same in any."""
    return _ZONES.get(offset // dt.timedelta(minutes=1), "UTC")
