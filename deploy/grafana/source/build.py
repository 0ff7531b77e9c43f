"""Writes the five dashboards into a folder: `python3 build.py ../dashboards`."""

import json
import sys
from pathlib import Path

import queries
from panels import (
    COLOURED,
    STATUS_COLUMN,
    Json,
    bars,
    choice_variable,
    dashboard,
    lines,
    numbers,
    table,
    tag_variable,
    timeline,
    up_or_down,
)
from queries import DAYS, DEVICE, GATEWAY, HOURS, HOURS_OR_TWO, MONTHS, newest, trend

AGO: dict[str, Json] = {"Time": {"unit": "dateTimeFromNow", "displayName": "as of"}}
OUT_OF_SERVICE = r"(^|\.)(time_(off|stop|fault|min|max|dt|empty_pipe)|T(ferr|serr|G|dt).*)$"
ARCHIVED = "stream != 'live' AND stream != 'settings'"


def meter_variables(quantity: str, where: str = "") -> list[Json]:
    device_where = GATEWAY + (where and f" AND {where}")
    return [
        tag_variable("gateway", quantity, where),
        tag_variable("device", quantity, device_where),
    ]


def trust(quantity: str) -> list[Json]:
    """How far a sum over the range can be trusted."""
    return [
        numbers(
            "Days on record",
            queries.days_on_record(quantity),
            "none",
            "",
            3,
            about="Daily records of the chosen point. A missing day adds nothing to a sum of amounts.",
        ),
        numbers(
            "Days flagged",
            queries.days_flagged(quantity),
            "none",
            "",
            3,
            about="Daily records of the chosen point that are not good. Sums leave them out.",
            red_from=1,
        ),
    ]


def overview() -> Json:
    day = "time > now() - 1d"
    recent_flags = (
        "SELECT last(status) AS status FROM /.*/"
        f" WHERE {DEVICE} AND stream = 'live' AND time > now() - 15m GROUP BY gateway, device, point"
    )
    gateways = newest(
        "devices, devices_online, dropped, journal_size, uptime",
        "meterd_gateway",
        f"{GATEWAY} AND time > now() - 30d",
        "gateway",
    )
    devices = newest(
        "online, poll_time, errors, last_error",
        "meterd_device",
        f"{DEVICE} AND {day}",
        "gateway, device",
    )
    sinks = newest(
        "connected, backlog, refused", "meterd_sink", f"{GATEWAY} AND {day}", "gateway, sink"
    )
    reporting = (
        f"SELECT count(uptime) FROM meterd_gateway WHERE {GATEWAY} AND $timeFilter"
        " GROUP BY time($__interval), gateway fill(0)"
    )
    online = (
        f"SELECT min(online) FROM meterd_device WHERE {DEVICE} AND $timeFilter"
        " GROUP BY time($__interval), gateway, device fill(null)"
    )
    backlog = (
        f"SELECT max(backlog) FROM meterd_sink WHERE {GATEWAY} AND $timeFilter"
        " GROUP BY time($__interval), gateway, sink fill(null)"
    )
    faults = f"SELECT status FROM ({recent_flags}) WHERE status > 0 GROUP BY gateway, device, point"
    variables = [
        tag_variable("gateway", "meterd_device", many=True),
        tag_variable("device", "meterd_device", GATEWAY, many=True),
    ]
    state = COLOURED | {"mappings": up_or_down("online", "offline")}
    connected = COLOURED | {"mappings": up_or_down("yes", "no")}
    sizes: dict[str, Json] = {"journal_size": {"unit": "bytes"}, "uptime": {"unit": "s"}}
    panels = [
        timeline("Gateways reporting", reporting, "$tag_gateway", "reporting", "silent"),
        timeline("Devices online", online, "$tag_gateway $tag_device", "online", "offline"),
        table("Gateways", gateways, 12, AGO | sizes),
        table("Devices", devices, 12, AGO | {"online": state, "poll_time": {"unit": "s"}}),
        table(
            "Faults: live readings that are flagged", faults, 12, AGO | {"status": STATUS_COLUMN}
        ),
        table("Latest events", queries.events(100), 12, {}),
        table("Sinks", sinks, 12, AGO | {"connected": connected}),
        lines("Backlog, in records", backlog, "short", "$tag_gateway $tag_sink")
        | {"description": "Records in the journal that a sink has yet to deliver."},
    ]
    return dashboard("overview", "6h", variables, panels)


def heat() -> Json:
    quantity, unit, scale = "heat_energy", "${unit:text}", " / $unit"
    variables = [
        *meter_variables(quantity, ARCHIVED),
        tag_variable("point", quantity, f"{DEVICE} AND {ARCHIVED}"),
        choice_variable("unit", "Heat in", {"GJ": "1", "Gcal": "4.1868"}),
    ]
    panels = [
        numbers(
            f"Heat in the range, {unit}",
            queries.good_sum(quantity, "point != ''", scale),
            "none",
            "$tag_point",
            18,
            about="Good records of the daily archive, for the days that begin in the range.",
        ),
        *trust(quantity),
        bars(f"$point by hour, {unit}", quantity, HOURS, "none", scale),
        bars(f"$point by day, {unit}", quantity, DAYS, "none", scale),
        bars(f"$point by the meter's month, {unit}", quantity, MONTHS, "none", scale),
        lines("Supply (t1) and return (t2)", trend("temperature", "hourly", "t[12]$"), "celsius"),
        lines("Their difference", trend("temperature_difference", "hourly", "dt1?$"), "kelvin"),
        lines(
            "Flow",
            trend("mass_flow", "live|hourly", "[gG]m[0-9]$"),
            "suffix: t/h",
            "$tag_point $tag_stream $col",
        ),
        lines("Pressure", trend("pressure", "hourly"), "pressurekpa"),
        numbers(
            "Time out of service in the range",
            queries.good_sum("elapsed_time", f"point =~ /{OUT_OF_SERVICE}/"),
            "dthms",
            "$tag_point",
            24,
            about="The meter's own timers: without power, stopped, at fault, or outside its limits.",
        ),
    ]
    return dashboard("heat", "30d", variables, panels)


def flow() -> Json:
    quantity, unit = "volume", "suffix: m³"
    variables = [
        *meter_variables(quantity, ARCHIVED),
        tag_variable("point", quantity, f"{DEVICE} AND {ARCHIVED}"),
    ]
    panels = [
        numbers(
            "Volume in the range",
            queries.good_sum(quantity, "point != ''"),
            unit,
            "$tag_point",
            18,
            about="Good records of the daily archive, for the days that begin in the range.",
        ),
        *trust(quantity),
        bars("$point by hour, or two hours", quantity, HOURS_OR_TWO, unit),
        bars("$point by day", quantity, DAYS, unit),
        bars("$point by the meter's month", quantity, MONTHS, unit),
        lines("Flow", trend("volume_flow", "live|two_hourly"), "suffix: m³/h", width=24),
    ]
    return dashboard("flow", "30d", variables, panels)


def now(title: str, quantity: str, points: str, unit: str, width: int) -> Json:
    where = f"{DEVICE} AND stream = 'live' AND point =~ /{points}/ AND $timeFilter"
    query = newest("value, status", f'"{quantity}"', where, "device, point")
    return table(title, query, width, AGO | {"value": {"unit": unit}, "status": STATUS_COLUMN})


def tanks() -> Json:
    def graph(title: str, quantity: str, points: str, unit: str) -> Json:
        return lines(title, trend(quantity, "live", points), unit, "$tag_device $tag_point $col")

    panels = [
        now("Level now", "level", "^level$", "suffix: mm", 8),
        now("Fill now", "ratio", "^fill$", "percent", 8),
        now("Liquid now", "mass", "^mass_liquid$", "suffix: t", 8),
        graph("Level", "level", "^level$", "suffix: mm"),
        graph("Volume", "volume", "^volume$", "suffix: m³"),
        graph("Mass", "mass", "^mass", "suffix: t"),
        graph("Density of the liquid", "density", "^density_liquid$", "suffix: kg/m³"),
        graph("Temperatures", "temperature", "^t([0-9]|_liquid)$", "celsius"),
        graph("Pressure", "pressure", "^pressure$", "pressurekpa"),
    ]
    return dashboard("tanks", "24h", meter_variables("level"), panels)


def radiation() -> Json:
    unit = "suffix: µSv/h"
    panels = [
        now("Dose rate now", "dose_rate", "^dose_rate$", unit, 12),
        table("Latest events", queries.events(100), 12, {}),
        lines(
            "Dose rate, at its highest",
            trend("dose_rate", "live", "^dose_rate$", "max"),
            unit,
            width=24,
        ),
        lines("Count rate", trend("count_rate", "live", "count_rate"), "cps"),
        lines("Uncertainty", trend("ratio", "live", r"^dose_rate\.uncertainty$"), "percent"),
    ]
    return dashboard("radiation", "24h", meter_variables("dose_rate"), panels)


def main(folder: str) -> None:
    for build in [overview, heat, flow, tanks, radiation]:
        text = json.dumps(build(), indent=2, ensure_ascii=False)
        Path(folder, f"{build.__name__}.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
