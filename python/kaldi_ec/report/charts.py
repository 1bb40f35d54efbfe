"""The geometry of line charts. The templates draw them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WIDTH, HEIGHT = 300, 170  # of the plotting area


class Line(NamedTuple):
    """A named series, in the data's units. One with a single point is drawn as a marker."""

    name: str
    x: Sequence[float] | np.ndarray
    y: Sequence[float] | np.ndarray


class Chart(NamedTuple):
    """Ticks and lines are in pixels. With no lines, only the title and the note are shown."""

    title: str
    note: str
    x_label: str
    y_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: list[tuple[str, list[tuple[int, int]]]]
    width: int = WIDTH
    height: int = HEIGHT


def ticks(low: float, high: float, least_step: float = 1e-6) -> list[float]:
    """A few round numbers that span the range."""
    rough = max((high - low or abs(high) / 2 or 1.0) / 5, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first = math.floor(low / step)
    return [step * k for k in range(first, max(math.ceil(high / step), first + 1) + 1)]


def line_chart(
    title: str, note: str, x_label: str, y_label: str, lines: Sequence[Line], x_names: Sequence[str] = ()
) -> Chart:
    """``x_names`` label the positions 0, 1, ... in place of numbers."""
    xs = np.concatenate([line.x for line in lines])
    ys = np.concatenate([line.y for line in lines])
    x_ticks = list(range(max(len(x_names), 2))) if x_names else ticks(xs.min(), xs.max(), 1)
    y_ticks = ticks(ys.min(), ys.max())

    def x_at(values: Sequence[float] | np.ndarray) -> list[int]:
        return np.interp(values, (x_ticks[0], x_ticks[-1]), (0, WIDTH)).round().astype(int).tolist()

    def y_at(values: Sequence[float] | np.ndarray) -> list[int]:
        return np.interp(values, (y_ticks[0], y_ticks[-1]), (HEIGHT, 0)).round().astype(int).tolist()

    return Chart(
        title,
        note,
        x_label,
        y_label,
        list(zip(x_at(x_ticks), x_names or [f"{tick:g}" for tick in x_ticks])),
        list(zip(y_at(y_ticks), [f"{tick:g}" for tick in y_ticks])),
        # Points on the same pixel are drawn once, which bounds the size of a long curve.
        [(line.name, list(dict.fromkeys(zip(x_at(line.x), y_at(line.y))))) for line in lines],
    )
