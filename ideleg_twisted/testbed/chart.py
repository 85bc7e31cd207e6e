"""The comparisons as bar charts: where each box and each text goes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from ideleg_twisted.testbed.comparison import Cost, Deployment, Row
from ideleg_twisted.testbed.evaluation import DesignRow, Findings, Outcome, Service
from ideleg_twisted.testbed.pictures import Box, Picture, Shape, Text

_INK = "#1f2933"
_FAINT = "#616e7c"
_RULE = "#d9dee3"
_LEGACY = "#9aa5b1"
_SEQUENTIAL = "#1f6fb2"
_PARALLEL = "#f0a13a"

_MARGIN = 28
_LABELS = 140  # the width of the column of deployments
_PANEL = 262
_LONGEST_BAR = 204
_BAR = 10
_LINE = 30  # the height of one deployment
_BAND = 40 + _LINE * len(Deployment)
_TOP = 128
_WIDTH = 2 * _MARGIN + _LABELS + 3 * _PANEL
_NOTES = (
    "Cold: an empty cache. Warm: the parent is known, the zone is not. Each column has one scale.",
    "Support: servers put IDELEG in their referrals. No records: they would, but no zone has any.",
    "Sequential: the resolver asks for IDELEG after a referral that lacks it. Parallel: at once.",
)
_DESIGN_NOTES = (
    "Cold: an empty cache. Warm: the parent is known, the zone is not. Trips include handshakes.",
    "ns, deleg and deleg-include cannot name a transport: they never encrypt, nor shake hands.",
    "Outcomes are the worst of any zone. Mixed: every second server of the parent is a legacy one.",
)
_CELL_LINE = 21
_TINTS = {
    Outcome.UNHARMED: "#c6ebd0",
    Outcome.FAILED_SAFELY: "#d3e5f5",
    Outcome.SENT_IN_CLEAR: "#fce9c4",
    Outcome.DIVERTED: "#f7c9c4",
    Service.ENCRYPTED: "#c6ebd0",
    Service.IN_CLEAR: "#fce9c4",
    Service.FAILS: "#f7c9c4",
}

_Cell: TypeAlias = tuple[str, list[Shape]]  # its column's title, and shapes that start at x = 0


class _Metric(NamedTuple):
    title: str
    value: Callable[[Cost], float]
    format: str


_METRICS = (
    _Metric("Upstream queries", lambda cost: cost.queries, ".1f"),
    _Metric("Round trips", lambda cost: cost.round_trips, ".1f"),
    _Metric("Bytes, both ways", lambda cost: cost.octets, ",.0f"),
)


def chart(rows: Sequence[Row], subtitle: str) -> Picture:
    title = "What a lookup costs with IDELEG"
    shapes: list[Shape] = [
        Text(_MARGIN, 44, title, 22, _INK, bold=True),
        Text(_MARGIN, 66, subtitle, 13, _FAINT),
        *_legend((("legacy DNS", _LEGACY), ("sequential", _SEQUENTIAL), ("parallel", _PARALLEL))),
    ]
    for column, metric in enumerate(_METRICS):
        shapes.append(Text(_left(column), _TOP - 10, metric.title, 14, _INK, bold=True))
    bands = [(warm, signed) for warm in (False, True) for signed in (True, False)]
    for index, (warm, signed) in enumerate(bands):
        shapes += _band(rows, warm, signed, _TOP + index * _BAND)
    bottom = _TOP + len(bands) * _BAND
    for note in _NOTES:
        shapes.append(Text(_MARGIN, bottom + 14, note, 12, _FAINT))
        bottom += 18
    return Picture(_WIDTH, bottom + 18, title, shapes)


def _left(column: int) -> int:
    return _MARGIN + _LABELS + column * _PANEL


def _legend(entries: Sequence[tuple[str, str]]) -> Iterator[Shape]:
    for index, (label, colour) in enumerate(entries):
        left = _MARGIN + 104 * index
        yield Box(left, 79, 11, 11, colour)
        yield Text(left + 17, 89, label, 12, _INK)


def _band(rows: Sequence[Row], warm: bool, signed: bool, top: int) -> Iterator[Shape]:
    heading = f"{'Warm' if warm else 'Cold'}, {'signed' if signed else 'unsigned'}"
    yield Box(_MARGIN, top, _WIDTH - 2 * _MARGIN, 1, _RULE)
    yield Text(_MARGIN, top + 21, heading, 14, _INK, bold=True)
    top += 28
    for line, deployment in enumerate(Deployment):
        yield Text(_MARGIN, top + line * _LINE + 19, deployment.value, 13, _INK)
    for column, metric in enumerate(_METRICS):
        largest = max(metric.value(cost) for row in rows for cost in (row.cold, row.warm))
        values = [
            (row, metric.value(row.warm if warm else row.cold))
            for row in rows
            if row.signed == signed
        ]
        yield from _bars(values, metric, _LONGEST_BAR / (largest or 1), _left(column), top)


def _bars(
    values: list[tuple[Row, float]], metric: _Metric, scale: float, left: int, top: int
) -> Iterator[Shape]:
    for row, value in values:
        middle = top + list(Deployment).index(row.deployment) * _LINE + _LINE // 2
        if row.deployment is Deployment.LEGACY:
            colour, y = _LEGACY, middle - _BAR // 2
        elif row.parallel:
            colour, y = _PARALLEL, middle + 1
        else:
            colour, y = _SEQUENTIAL, middle - _BAR - 1
        yield from _bar(value, metric, scale, left, y, colour)


def _bar(
    value: float, metric: _Metric, scale: float, left: int, y: int, colour: str
) -> Iterator[Shape]:
    yield Box(left, y, value * scale, _BAR, colour)
    yield Text(left + value * scale + 6, y + _BAR - 1, format(value, metric.format), 11, _INK)


def designs_chart(rows: Sequence[DesignRow], subtitle: str) -> Picture:
    title = "What each design of delegation costs and protects"
    shapes: list[Shape] = [
        Text(_MARGIN, 44, title, 22, _INK, bold=True),
        Text(_MARGIN, 66, subtitle, 13, _FAINT),
        *_legend((("cold", _SEQUENTIAL), ("warm", _PARALLEL))),
    ]
    top = _TOP - 20
    for draw in _design_costs, _protection, _deployability:
        for signed in True, False:
            band = [row for row in rows if row.signed == signed]
            first = top + 28
            shapes.append(Box(_MARGIN, top, _WIDTH - 2 * _MARGIN, 1, _RULE))
            heading = "Signed" if signed else "Unsigned"
            shapes.append(Text(_MARGIN, top + 21, heading, 14, _INK, bold=True))
            height = _LINE if draw is _design_costs else _CELL_LINE
            for line, row in enumerate(band):
                middle = first + line * height + height // 2
                shapes.append(Text(_MARGIN, middle + 4, row.design.name, 13, _INK))
                for column, (name, cell) in enumerate(draw(rows, row.overall, middle)):
                    if not line:
                        shapes.append(Text(_left(column), top + 21, name, 14, _INK, bold=True))
                    shapes += [shape._replace(x=shape.x + _left(column)) for shape in cell]
            top = first + len(band) * height + 10
    for note in _DESIGN_NOTES:
        shapes.append(Text(_MARGIN, top + 14, note, 12, _FAINT))
        top += 18
    return Picture(_WIDTH, top + 18, title, shapes)


def _design_costs(rows: Sequence[DesignRow], found: Findings, middle: int) -> Iterator[_Cell]:
    for metric in _METRICS:
        costs = (cost for row in rows for cost in (row.overall.cold, row.overall.warm))
        scale = _LONGEST_BAR / (max(map(metric.value, costs)) or 1)
        cold = _bar(metric.value(found.cold), metric, scale, 0, middle - _BAR - 1, _SEQUENTIAL)
        warm = _bar(metric.value(found.warm), metric, scale, 0, middle + 1, _PARALLEL)
        yield metric.title, [*cold, *warm]


def _protection(rows: Sequence[DesignRow], found: Findings, middle: int) -> Iterator[_Cell]:
    return (_verdict(case, outcome, middle) for case, outcome in found.protection.items())


def _deployability(rows: Sequence[DesignRow], found: Findings, middle: int) -> Iterator[_Cell]:
    return (_verdict(case, service, middle) for case, service in found.deployability.items())


def _verdict(case: str, outcome: Outcome | Service, middle: int) -> _Cell:
    box = Box(0, middle - 9, _LONGEST_BAR, 18, _TINTS[outcome])
    return case.capitalize(), [box, Text(8, middle + 4, outcome.value, 12, _INK)]
