"""The charts, as SVG for a page to hold inline. They take their colours and font from its style sheet."""

import io
import re
import textwrap
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib import dates, rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from halfwidth.model.figures import Scale
from halfwidth.model.results import Forecast
from halfwidth.stages.monitor.findings import Tone

# Matplotlib can't write a CSS variable, so each of these stands for one.
_VARIABLES = {f"#00000{n}": name for n, name in enumerate(["ink", "muted", "line", "accent", "card", "good", "bad"], 1)}
_INK, _MUTED, _LINE, _ACCENT, _PAPER, _GOOD, _BAD = _VARIABLES
_COLOURS: dict[Tone, str] = {"good": _GOOD, "bad": _BAD, "notable": _ACCENT, "plain": _MUTED}
_WIDTH = 5.6  # inches, at which the text can still be read on a phone
_TALLEST = 8  # inches of bars, so that a chart fits a printed page
_LINE_LENGTH = 28  # letters of a label, which fill half the width; half as many where they may be wide
_STYLE: Any = {
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "halfwidth",  # so that the same chart is the same text
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 12,
    "text.color": _INK,
    "axes.labelpad": 7,
    "axes.edgecolor": _LINE,
    "axes.labelcolor": _MUTED,
    **{f"axes.spines.{side}": False for side in ("left", "right", "top")},
    **{f"{axis}tick.{part}": colour for axis in "xy" for part, colour in (("color", _LINE), ("labelcolor", _MUTED))},
}
_DRAWING = Lock()  # Matplotlib's settings are global

_Periods = tuple[tuple[datetime, datetime], ...]


class Bar(NamedTuple):
    label: str
    estimate: float
    low: float
    high: float
    tone: Tone = "plain"
    is_clear: bool = False
    bound: float | None = None  # a one-sided one


def narrowing(
    points: Sequence[tuple[int, float]], target: float | None, forecast: Forecast | None, scale: Scale
) -> Markup:
    """A half-width against the units counted, up to the latest."""
    n, widths = np.array(points, float).T
    top = min(widths.max(), 4 * max(widths[-1], target or 0))
    with _DRAWING, rc_context(_STYLE):
        figure, axes = _axes(2.9, left=0.85, above=0.35)
        axes.plot(n, widths, color=_ACCENT, linewidth=2.5, solid_capstyle="round")
        axes.plot(n[-1], widths[-1], "o", color=_ACCENT, markersize=8, clip_on=False)
        axes.set(xlim=(0, 1.06 * max(n[-1], forecast.high if forecast else 0)), xlabel="Units counted")
        axes.set_ylim(0, 1.1 * max(top, target or 0))
        if target:
            axes.axhline(target, color=_INK, linestyle=(0, (4, 3)), linewidth=1.2)
            axes.annotate("Target", (0, target), (4, 5), textcoords="offset points")
        if forecast:
            _draw_forecast(axes, forecast)
        axes.xaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=EngFormatter(sep=""))
        axes.yaxis.set(major_locator=MaxNLocator(4), major_formatter=_ticks(scale, "±"))
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="y", color=_LINE, linewidth=0.6)
        if scale.unit == " points":
            axes.annotate("Points", (0, 1), (-4, 12), "axes fraction", "offset points", ha="right", color=_MUTED)
        return _svg(figure)


def _draw_forecast(axes: Any, forecast: Forecast) -> None:
    axes.axvspan(forecast.low, forecast.high, color=_ACCENT, alpha=0.15, linewidth=0)
    axes.axvline(forecast.units, color=_ACCENT, linestyle=(0, (1, 2)), linewidth=1.5)
    place = ("data", "axes fraction")
    axes.annotate("Expected stop", (forecast.units, 1), (6, 6), place, "offset points", ha="right", color=_ACCENT)


@lru_cache(maxsize=256)  # most are as they were in the last status
def over_time(
    start: datetime, step_seconds: int, counts: tuple[int, ...], silent: _Periods, excluded: _Periods
) -> Markup:
    edges = [start + timedelta(seconds=step_seconds * place) for place in range(len(counts) + 1)]
    with _DRAWING, rc_context(_STYLE):
        figure, axes = _axes(1.7, left=0.85, above=0.15)
        axes.stairs(counts, edges, fill=True, color=_ACCENT, linewidth=0)
        for periods, colour in (excluded, _MUTED), (silent, _BAD):
            for period in periods:
                axes.axvspan(*period, color=colour, alpha=0.25, linewidth=0)
        axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * max(*counts, 1)))
        locator = dates.AutoDateLocator(UTC, minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
        formatter = dates.ConciseDateFormatter(locator, UTC)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)
        axes.yaxis.set(major_locator=MaxNLocator(3, integer=True), major_formatter=EngFormatter(sep=""))
        axes.tick_params(axis="y", length=0)
        return _svg(figure)


def intervals(bars: Sequence[Bar], scale: Scale, other: tuple[Scale, float] | None, null: float = 0) -> list[Markup]:
    """Each against 0, on one axis, in as many parts as it takes to fit a page.

    `other` is a second scale for the top, with the factor that leads to it.
    """
    ends = [0, null, *(end for bar in bars for end in (bar.low, bar.high, bar.bound or 0))]
    margin, above = (max(ends) - min(ends)) / 8 or 1, 0.72 if other else 0.1
    lines = max((len(_lines(bar.label)) for bar in bars), default=1)
    each, drawn = 0.4 + 0.2 * lines, []  # inches
    for start in range(0, len(bars), most := int(_TALLEST / each)):
        part = bars[start : start + most]
        with _DRAWING, rc_context(_STYLE):
            figure, axes = _axes(0.75 + above + each * len(part), left=0.3, above=above)
            axes.set(xlim=(min(ends) - margin, max(ends) + margin), ylim=(len(part) - 1 + 0.27 / each, 0.18 / each - 1))
            axes.set_yticks([])
            axes.axvline(0, color=_INK, linewidth=1.2)
            if null:
                axes.axvline(null, color=_INK, linestyle=(0, (4, 3)), linewidth=1.2)
            for row, bar in enumerate(part):
                _draw_bar(axes, row, bar)
            _label(axes.xaxis, scale)
            if other:
                functions = (lambda x: x * other[1], lambda x: x / other[1])
                _label(axes.secondary_xaxis("top", functions=functions).xaxis, other[0])
            drawn.append(_svg(figure))
    return drawn


def _lines(label: str) -> list[str]:
    """A label is never cut short, since two may differ only at their ends."""
    shown = "".join(" " if each < " " or each in "\ufffe\uffff" else each for each in label)  # as XML requires
    return textwrap.wrap(shown, _LINE_LENGTH if max(shown, default="") < "\u1100" else _LINE_LENGTH // 2)


def _draw_bar(axes: Any, row: int, bar: Bar) -> None:
    """A clear result has a filled dot, so that colour is not the only sign."""
    colour = _COLOURS[bar.tone]
    axes.plot([bar.low, bar.high], [row, row], color=colour, linewidth=3, marker="|", markersize=12, markeredgewidth=2)
    fill = colour if bar.is_clear else _PAPER
    axes.plot(bar.estimate, row, "o", color=colour, markerfacecolor=fill, markersize=10, markeredgewidth=2)
    if bar.bound is not None:
        axes.plot(bar.bound, row, "D", color=_INK, markersize=7)
    is_left = bar.low + bar.high <= sum(axes.get_xlim())  # so the label runs towards the middle, and is not cut off
    x, side = (bar.low, "left") if is_left else (bar.high, "right")
    axes.annotate("\n".join(_lines(bar.label)), (x, row), (0, 9), textcoords="offset points", ha=side, va="bottom")


def _label(axis: Any, scale: Scale) -> None:
    names = {"%": "Change, in percent of the control", " points": "Change, in percentage points"}
    axis.set(major_locator=MaxNLocator(5), major_formatter=_ticks(scale, "+"))
    axis.set_label_text(names.get(scale.unit, "Change, in the metric's units"))


def _ticks(scale: Scale, sign: str) -> FuncFormatter:
    def text(value: float, _: int) -> str:
        return (sign if value > 0 else "") + scale.size(value).split()[0]

    return FuncFormatter(text)


def _axes(height: float, left: float, above: float) -> tuple[Figure, Any]:
    """With fixed margins, since only the browser knows how wide a text is."""
    figure = Figure((_WIDTH, height))
    figure.subplots_adjust(left / _WIDTH, 0.66 / height, 1 - 0.3 / _WIDTH, 1 - above / height)
    return figure, figure.add_subplot()


def _svg(figure: Figure) -> Markup:
    """Matplotlib has escaped every text."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer := io.StringIO(), format="svg", transparent=True)
    drawing = buffer.getvalue()
    drawing = re.sub(r"<metadata>.*?</metadata>|<style.*?</style>", "", drawing[drawing.index("<svg") :], flags=re.S)
    return Markup(re.sub(r"<[^>]*>", lambda tag: _restyled(tag[0]), drawing))


def _restyled(tag: str) -> str:
    """Ids that nothing refers to would repeat in a page of several charts."""
    for colour, variable in _VARIABLES.items():
        tag = tag.replace(colour, f"var(--{variable})")
    return "<g>" if tag.startswith("<g id=") and tag.count("=") == 1 else tag
