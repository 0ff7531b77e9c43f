"""The InfluxQL behind the dashboards."""

from dataclasses import dataclass

GATEWAY = "gateway =~ /^${gateway:regex}$/"
# A device's parts, such as its tanks, are published as DEVICE.PART.
DEVICE = GATEWAY + r" AND device =~ /^${device:regex}(\.|$)/"
CHOSEN_POINT = "point =~ /^${point:regex}$/"
# An input with no sensor on it would shade every graph for ever.
CONNECTED = "status != 2"
# Grouping by all of these, and by no label, keeps streams apart and joins relabelled series.
EACH = "gateway, device, stream, point"


@dataclass(frozen=True)
class Archive:
    """Streams of one period, and the span of time to read them over."""

    streams: str
    period: str
    start: str = "${__from}ms"
    end: str = "${__to}ms"

    def where(self, points: str, *, earlier: bool = False) -> str:
        start = f"{self.start} - {self.period}" if earlier else self.start
        return (
            f"{DEVICE} AND stream =~ /^({self.streams})$/ AND {points}"
            f" AND time >= {start} AND time < {self.end}"
        )


HOURS = Archive("hourly", "1h")
HOURS_OR_TWO = Archive("hourly|two_hourly|two_hourly_sum", "2h")
# A day may have 25 hours.
DAYS = Archive("daily|daily_sum", "25h")
MONTHS = Archive("monthly|monthly_sum", "32d", "now() - 365d", "now()")


def _once(fields: str, quantity: str, where: str) -> str:
    """Each time once, even where a changed label has made a second series."""
    return f'SELECT {fields} FROM "{quantity}" WHERE {where} GROUP BY time(1s), {EACH} fill(none)'


def _amounts(quantity: str, archive: Archive, points: str, status: str) -> str:
    """Subqueries that give each period's `amount`, whichever kind its point is.

    A counter's amount is its growth since the good record before, so a bad one leaves no spike.
    """
    periods = _once(
        "last(value) AS amount",
        quantity,
        f"{archive.where(points)} AND point_kind = 'period'{status}",
    )
    counters = _once(
        "last(value) AS counter",
        quantity,
        f"{archive.where(points, earlier=True)} AND point_kind = 'total' AND status = 0",
    )
    growth = f"SELECT non_negative_difference(counter) AS amount FROM ({counters}) GROUP BY {EACH}"
    return f"({periods}), ({growth})"


def amounts(quantity: str, archive: Archive, scale: str = "") -> str:
    sources = _amounts(quantity, archive, CHOSEN_POINT, "")
    return f"SELECT amount{scale} AS amount FROM {sources} GROUP BY {EACH}"


def flags(quantity: str, archive: Archive) -> str:
    return _once("max(status) AS flagged", quantity, archive.where(CHOSEN_POINT))


def good_sum(quantity: str, points: str, scale: str = "") -> str:
    sources = _amounts(quantity, DAYS, points, " AND status = 0")
    return f"SELECT sum(amount){scale} AS amount FROM {sources} GROUP BY {EACH}"


def days_on_record(quantity: str) -> str:
    days = _once("max(status) AS flagged", quantity, DAYS.where(CHOSEN_POINT))
    return f"SELECT count(flagged) AS days FROM ({days}) GROUP BY {EACH}"


def days_flagged(quantity: str) -> str:
    days = _once("max(status) AS flagged", quantity, DAYS.where(CHOSEN_POINT))
    # InfluxQL divides zero by zero to zero, so this is 1 for a flagged day and 0 for a good one.
    ones = f"SELECT flagged / flagged AS one FROM ({days}) GROUP BY {EACH}"
    return f"SELECT sum(one) AS days FROM ({ones}) GROUP BY {EACH}"


def trend(quantity: str, streams: str, points: str = "", function: str = "mean") -> str:
    """Values over time, each beside whether anything in its interval was flagged."""
    point = f" AND point =~ /{points}/" if points else ""
    return (
        f'SELECT {function}(value) AS value, max(status) AS flagged FROM "{quantity}"'
        f" WHERE {DEVICE} AND stream =~ /^({streams})$/{point} AND {CONNECTED} AND $timeFilter"
        f" GROUP BY time($__interval), {EACH} fill(null)"
    )


def newest(fields: str, source: str, where: str, group: str) -> str:
    return (
        f"SELECT {fields} FROM {source} WHERE {where} GROUP BY {group} ORDER BY time DESC LIMIT 1"
    )


def events(limit: int) -> str:
    return (
        'SELECT "text", gateway, device, "name", channel, state FROM event'
        f" WHERE {DEVICE} AND $timeFilter ORDER BY time DESC LIMIT {limit}"
    )
