"""The page's plots: the view, and beneath it one member's run and phase portrait."""

import html
from typing import Any

import numpy as np
from bokeh import models
from bokeh.layouts import column, row
from bokeh.plotting import figure

import jaxfrac as jf
from jaxfrac.explorer import widgets
from jaxfrac.explorer.orbits import Orbit
from jaxfrac.explorer.painters import INK
from jaxfrac.explorer.passes import Frame
from jaxfrac.explorer.views import View

_MARK = "#ff2fa0"


def _plot(name: str, tools: str, **more: Any) -> Any:
    plot: Any = figure(name=name, tools=tools, min_border_left=64, min_border_top=6, **more)
    plot.toolbar.logo, plot.grid.visible = None, False
    plot.toolbar.active_drag = plot.select_one(models.BoxZoomTool)
    plot.axis.axis_label_text_font_style, plot.axis.axis_label_standoff = "normal", 2
    return plot


def _subject(view: View) -> tuple[str, str]:
    return view.job, view.state


class ViewPanel:
    """The picture of a view. Its subject is the job and the state, which give the axes meaning."""

    def __init__(self) -> None:
        ranges = {"x_range": models.Range1d(), "y_range": models.Range1d()}
        self.plot = _plot("view", "box_zoom,pan,wheel_zoom", sizing_mode="stretch_both", **ranges)
        self.plot.toolbar.active_scroll = self.plot.select_one(models.WheelZoomTool)
        empty: Any = {key: [] for key in ("image", "x", "y", "dw", "dh")}
        self._source = models.ColumnDataSource(empty, name="image")
        self._colours = models.LinearColorMapper(palette=["white"], low=-0.5, high=0.5)
        columns = {key: key for key in empty}
        self._picture = self.plot.image(
            source=self._source, color_mapper=self._colours, name="picture", **columns
        )
        # The plot's tag counts the changes of subject, and the browser copies it to the source.
        # Messages keep their order, so a click that comes before that copy was on the old picture.
        self._subject: tuple[str, str] | None = None
        self.plot.tags, self._source.tags = [0], [0]
        copy = models.CustomJS(args={"source": self._source}, code="source.tags = [...cb_obj.tags]")
        self.plot.js_on_change("tags", copy)
        self._marks = [models.Span(dimension=x, line_color=_MARK) for x in ("height", "width")]
        for mark in self._marks:
            self.plot.add_layout(mark)
        self._legend = models.Div(
            name="legend", sizing_mode="stretch_width", margin=(0, 5, 0, 64), min_height=20
        )
        self.layout = column(self.plot, self._legend, sizing_mode="stretch_both")

    def is_stale(self, view: View) -> bool:
        """Say whether the browser has yet to show a picture with the subject of this view."""
        return self._subject != _subject(view) or self._source.tags != self.plot.tags

    def show(self, view: View, frame: Frame, move: bool) -> None:
        """Draw a frame. With `move`, go to its window, which the user did not zoom to."""
        replaces = self._subject not in (None, _subject(view))
        self._subject = _subject(view)
        # Each change travels by itself, so the old picture would show in the new one's colours.
        self._picture.visible = not replaces
        self._draw(view, frame, move)
        self._picture.visible = True
        if replaces:
            self.plot.tags = [self.plot.tags[0] + 1]

    def _draw(self, view: View, frame: Frame, move: bool) -> None:
        image, plot = frame.image, self.plot
        self._colours.update(palette=[*image.palette], high=len(image.palette) - 0.5)
        parts = zip(("image", "x", "y", "dw", "dh"), (image.codes, *frame.place), strict=True)
        self._source.data = {key: [value] for key, value in parts}
        spans = [(axis.place(axis.low), axis.place(axis.high)) for axis in view.axes]
        own = zip(
            (plot.x_range, plot.y_range),
            [*spans, image.span],
            (move, move or not (view.span or spans[1:])),
            strict=False,
        )
        for limits, (low, high), moves in own:
            if moves:
                limits.update(start=low, end=high)
        labels = ["log₁₀ " * axis.log + axis.knob for axis in view.axes]
        peaks = "peaks of " * (view.arguments.get("points") == "peaks")
        labels.append(
            {"bifurcation": peaks + view.state, "lyapunov": "largest exponent"}.get(view.job, "")
        )
        plot.xaxis.axis_label, plot.yaxis.axis_label = labels[:2]
        plot.yaxis.visible = bool(labels[1])
        self._legend.text = " ".join(
            f'<span style="white-space: nowrap; margin-right: 1em"><span style="background: '
            f'{colour}; border: 1px solid #888">&emsp;</span> {html.escape(text)}</span>'
            for text, colour in image.legend
        )

    def mark(self, view: View, problem: "jf.Problem") -> None:
        """Put a line at the problem's own value of each knob, unless the axes are another's."""
        if self._subject not in (None, _subject(view)):
            return
        values = [axis.place(problem.knobs.get(axis.knob, np.nan)) for axis in view.axes]
        for mark, value in zip(self._marks, [*values, np.nan], strict=False):
            mark.update(location=float(np.nan_to_num(value)), visible=bool(np.isfinite(value)))


class OrbitPanel:
    def __init__(self) -> None:
        self.verdict = widgets.text("verdict")
        self.other = models.Select(name="other", width=90, margin=(0, 5))
        self._run = _plot("run", "box_zoom,reset", height=190, sizing_mode="stretch_width")
        self._run.x_range = models.Range1d()
        self._phase = _plot("phase", "box_zoom,reset", height=190, width=330)
        self._sources = [
            models.ColumnDataSource({"x": [], "y": []}, name=x) for x in ("course", "loop")
        ]
        self._run.line("x", "y", source=self._sources[0], color=INK)
        self._line = self._phase.line("x", "y", source=self._sources[1], color=INK, alpha=0.8)
        self._dots = self._phase.scatter("x", "y", source=self._sources[1], color=INK, size=3)
        self._phase.xaxis.ticker.desired_num_ticks = 2
        self._run.xaxis.axis_label = "time t"
        self._run.select_one(models.ResetTool).description = "The whole run"
        verdict = widgets.messages(self.verdict, lines=2, indent=widgets.BESIDE_AXIS)
        heading = row(verdict, self.other, sizing_mode="stretch_width")
        plots = row(self._run, self._phase, sizing_mode="stretch_width")
        self.layout = column(heading, plots, sizing_mode="stretch_width")

    def show(self, view: View, orbit: Orbit, flows: bool) -> None:
        self._sources[0].data = {"x": orbit.t, "y": orbit.y}
        ends = {"end": orbit.t[-1], "reset_start": orbit.t[0], "reset_end": orbit.t[-1]}
        self._run.x_range.update(start=orbit.since, **ends)
        self._sources[1].data = dict(zip("xy", orbit.settled, strict=True))
        self._line.visible, self._dots.visible = flows, not flows
        self._run.yaxis.axis_label = self._phase.xaxis.axis_label = view.state
        self._phase.yaxis.axis_label = orbit.other or f"next {view.state}"
