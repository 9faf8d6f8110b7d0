"""One open page: what the user has chosen, and what each change sets to work."""

import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bokeh import events, models
from bokeh.document import Document
from bokeh.layouts import column, row

import jaxfrac as jf
from jaxfrac.explorer import recipes, saving, widgets
from jaxfrac.explorer.orbits import Orbit, orbit
from jaxfrac.explorer.painters import PAINTERS, Painter
from jaxfrac.explorer.panels import OrbitPanel, ViewPanel
from jaxfrac.explorer.passes import Frame, frames
from jaxfrac.explorer.views import LENGTHS, TITLES, View
from jaxfrac.explorer.worker import Notice, Worker

_PIXELS, _LONGEST_TEXT = (64, 4096), 200_000
_WORK = ("view", "orbit", "saving")
_HINT = "Drag or scroll to zoom. Click for an orbit."


class _Shown(NamedTuple):
    """The last good picture, with what it shows."""

    problem: "jf.Problem"
    view: View
    frame: Frame


class Page:
    def __init__(
        self,
        problem: "jf.Problem",
        views: Mapping[str, View],
        worker: Worker,
        folder: Path,
        document: Document,
    ) -> None:
        self.problem, self.view = problem, next(iter(views.values()))
        self._whole, self._left = views, dict(views)  # at first, and as the user left them
        self._zooms: dict[str, tuple[float, float]] = {}  # by knob, for all tabs
        self._worker, self._folder, self._document = worker, folder, document
        self._shown: _Shown | None = None
        self._pixels, self._quiet, self._move = [900, 360], False, False
        self._painter: Painter = Painter(self.view, ())
        self._applied = ""  # the equations as they were last sent. Once they work, they are tidied.
        self._latest: dict[str, object] = {}
        self._main, self._orbit, self._knobs = ViewPanel(), OrbitPanel(), widgets.Knobs(self._set)
        layout = self._layout()
        self._listen()
        document.add_root(layout)
        self._compute(move=True)

    def _layout(self) -> Any:
        self._status, self._saved = widgets.text("status", color="#555"), widgets.text("saved")
        self._trouble = widgets.text("trouble", color=widgets.RED)
        self._mistake = widgets.text("mistake", color=widgets.RED, **{"font-family": "monospace"})
        self._jobs = models.RadioButtonGroup(name="jobs", labels=[TITLES[x] for x in self._whole])
        self._state = models.Select(name="state", width=90)
        self._lengths = {
            x: models.TextInput(name=x, prefix=x, width=100 + 8 * len(x), max_length=20)
            for x in LENGTHS
        }
        wide: Any = {"sizing_mode": "stretch_width"}
        self._equations = models.TextAreaInput(
            name="equations", rows=6, max_length=_LONGEST_TEXT, **wide
        )
        self._equations.stylesheets = ["textarea { font-family: monospace; resize: vertical }"]
        labels = ("Apply equations", "Whole view", "Save study", "Save figure")
        self._buttons = apply, whole, *saves = [models.Button(label=x, name=x) for x in labels]
        answers = widgets.messages(self._mistake, self._saved, lines=4)
        side = [self._knobs.layout, self._equations, row(apply, *saves), answers]
        top = row(self._jobs, whole, self._state, *self._lengths.values(), **wide)
        news = widgets.messages(self._trouble, self._status, lines=2, indent=widgets.BESIDE_AXIS)
        main = [top, news, self._main.layout, self._orbit.layout]
        both: Any = {"sizing_mode": "stretch_both"}
        return row(
            column(side, width=370, sizing_mode="stretch_height"), column(main, **both), **both
        )

    def _listen(self) -> None:
        def on(widget: Any, attribute: str, action: Callable[[Any], None]) -> None:
            widget.on_change(attribute, lambda attr, old, new: None if self._quiet else action(new))

        plot, (apply, whole, study, figure) = self._main.plot, self._buttons
        plot.on_event(events.RangesUpdate, self._zoom)
        plot.on_event(events.Tap, self._pick)
        plot.on_event(events.DoubleTap, self._double_click)
        on(plot, "inner_width", functools.partial(self._resize, 0))
        on(plot, "inner_height", functools.partial(self._resize, 1))
        on(self._jobs, "active", self._switch)
        on(self._state, "value", lambda x: self._go(self.view._replace(state=x, span=None)))
        on(self._orbit.other, "value", lambda _: self._follow())
        for key, box in self._lengths.items():
            on(box, "value", functools.partial(self._set_length, key))
        apply.on_click(self._edit)
        whole.on_click(self._zoom_out)
        study.on_click(lambda: self._save(figure=False))
        figure.on_click(lambda: self._save(figure=True))
        worker, keys = self._worker, [(id(self), name) for name in _WORK]
        self._document.on_session_destroyed(lambda context: [*map(worker.drop, keys)])

    # What the user does.

    def _switch(self, number: int) -> None:
        self._note_zooms()
        view = self._zoomed(self._left[[*self._whole][number]])
        self.problem = self.problem.replace(
            {k: x for k, x in view.fixed.items() if k in self.problem.knobs}
        )
        self._go(view)

    def _note_zooms(self) -> None:
        """Keep the range of each axis of this tab that is zoomed, and forget those of the rest."""
        for axis, whole in zip(self.view.axes, self._whole[self.view.job].axes, strict=True):
            if axis == whole:
                self._zooms.pop(axis.knob, None)
            else:
                self._zooms[axis.knob] = axis.low, axis.high

    def _zoomed(self, view: View) -> View:
        """Return a view with the zooms that its knobs were last given, in whichever tab."""
        axes = tuple(
            axis.over(*self._zooms[axis.knob]) if axis.knob in self._zooms else axis
            for axis in self._whole[view.job].axes
        )
        return view if axes == view.axes else view._replace(axes=axes, span=None)

    def _go(self, view: View) -> None:
        self.view = view
        self._compute(move=True)

    def _zoom(self, event: Any) -> None:
        if self._main.is_stale(self.view):
            return
        spans = np.sort(np.array([(event.x0, event.x1), (event.y0, event.y1)], float))
        if not (np.isfinite(spans).all() and (np.diff(spans) > 0).all()):
            return
        view, axes, cut = self.view, [], False
        for axis, (low, high) in zip(view.axes, spans, strict=False):
            new = axis._replace(low=axis.value(low), high=axis.value(high))
            axes.append(new.within(self.problem, axis))
            cut |= axes[-1] != new
        free = len(axes) == 1 and view.job in ("bifurcation", "lyapunov")
        self.view = view._replace(axes=tuple(axes), span=tuple(spans[1].tolist()) if free else None)
        self._compute(move=cut, follow=False)

    def _double_click(self) -> None:
        if not self._main.is_stale(self.view):
            self._zoom_out()

    def _zoom_out(self) -> None:
        self._go(self.view._replace(axes=self._whole[self.view.job].axes, span=None))

    def _resize(self, side: int, pixels: int) -> None:
        pixels = int(np.clip(pixels, *_PIXELS))
        if abs(pixels - self._pixels[side]) > 0.06 * pixels:  # A longer label must not count.
            self._pixels[side] = pixels
            self._compute(follow=False, keep_messages=True)

    def _pick(self, event: Any) -> None:
        if self._main.is_stale(self.view):
            return
        places = zip(self.view.axes, (event.x, event.y), strict=False)
        self._replace(lambda: {axis.knob: axis.rounded(x) for axis, x in places})

    def _set(self, knob: str, typed: str) -> None:
        self._replace(lambda: {knob: widgets.number(typed, knob)})

    def _replace(self, knobs: Callable[[], dict[str, float]]) -> None:
        try:
            self.problem = self.problem.replace(changes := knobs())
        except jf.InputError as error:
            return self._refuse(self._trouble, str(error))
        fixed = {knob: changes.get(knob, x) for knob, x in self.view.fixed.items()}
        self.view = self.view._replace(fixed=fixed)
        if changes.keys() <= {axis.knob for axis in self.view.axes}:  # That moves only the mark.
            self._trouble.text = ""
            self._sync()
            self._follow()
        else:
            self._compute()

    def _set_length(self, key: str, typed: str) -> None:
        try:
            value = widgets.number(typed.replace(",", ""), key)
        except jf.InputError as error:
            return self._refuse(self._trouble, str(error))
        own = int(value) if value.is_integer() and abs(value) < 1e15 else value
        self.view = self.view._replace(arguments={**self.view.arguments, key: own})
        self._compute()

    def _edit(self) -> None:
        if not self._shown:
            return
        try:
            new = recipes.edited(self._shown.frame.described, self._equations.value)
            old, marked = self.problem.knobs, [axis.knob for axis in self.view.axes]
            if gone := [x for x in marked if x not in (*new.knobs, "order")]:
                raise jf.InputError(f"{gone[0]} is an axis of this view, so it must stay a knob.")
            moved = [x for x in marked if x in old and old[x] != self._shown.problem.knobs.get(x)]
            self.problem = new.replace({knob: old[knob] for knob in moved})
        except jf.InputError as error:
            return self._refuse(self._mistake, str(error))
        self.view, self._applied = self.view._replace(span=None), self._equations.value
        self._compute(blame=self._mistake)

    def _save(self, figure: bool) -> None:
        if not self._shown:
            return
        self._saved.text, shown = "Saving…", self._shown
        steps = (
            saving.save_figure(self._folder, *shown)
            if figure
            else saving.save_study(self._folder, *shown[1:])
        )

        def told(item: Any) -> None:
            if isinstance(item, str) or item.is_error:
                self._saved.text = item if isinstance(item, str) else f"Not saved: {item.text}"

        self._begin("saving", steps, told)

    # What follows from it.

    def _begin(self, name: str, steps: Iterator[object], told: Callable[[Any], None]) -> None:
        """Set the worker to it, in place of earlier work of this name, whose news is then stale."""
        self._latest[name] = steps

        def arrived(item: object) -> None:
            if self._latest[name] is steps:
                told(item)

        def tell(item: object) -> None:
            self._document.add_next_tick_callback(functools.partial(arrived, item))

        self._worker.begin((id(self), name), steps, tell)

    def _compute(
        self,
        move: bool = False,
        follow: bool = True,
        blame: Any = None,
        keep_messages: bool = False,
    ) -> None:
        """Compute the view. If that fails, say so in `blame`, and go back to the last good one."""
        states = self.problem.model.states
        self.view = self.view if self.view.state in states else self.view._replace(state=states[0])
        problem, view = self.problem, self.view
        self._painter = PAINTERS[view.job](view, states, None if follow else self._painter)
        self._move |= move
        self._status.text = "Computing…"
        if not keep_messages:
            self._trouble.text = self._mistake.text = ""

        def told(item: Frame | Notice) -> None:
            if isinstance(item, Frame):
                self._show(_Shown(problem, view, item))
            elif not item.is_error:
                self._trouble.text = f"Warning: {item.text}"
            else:
                if self._shown:
                    self.problem, self.view, self._applied = *self._shown[:2], ""
                    self._main.show(*self._shown[1:], move=True)
                    self._follow()
                self._status.text = "The picture is the last good one." * bool(self._shown)
                self._refuse(blame or self._trouble, item.text.removeprefix("members: "))

        self._begin("view", frames(problem, self._painter, *self._pixels), told)
        self._sync()
        if follow:
            self._follow()

    def _show(self, shown: _Shown) -> None:
        if self._equations.value == self._applied:
            try:
                self._equations.value = recipes.equations_text(shown.frame.described)
            except jf.InputError as error:
                self._equations.update(value=f"Nothing to edit: {error}", disabled=True)
                self._buttons[0].disabled = self._buttons[2].disabled = True
        self._shown, self._left[shown.view.job], frame = shown, shown.view, shown.frame
        self._main.show(shown.view, frame, self._move)
        self._main.mark(shown.view, self.problem)
        members = " × ".join(f"{x:,}" for x in frame.counts)
        done = f"{members} members." if frame.share == 1 else f"Refining: {frame.share:.0%}."
        self._move, self._status.text = False, f"{done} {_HINT}"

    def _follow(self) -> None:
        """Compute the orbit of the member that is marked."""
        problem, view, panel = self.problem, self.view, self._orbit
        place = ", ".join(
            f"{x.knob} = {problem.knobs[x.knob]:.14g}" for x in view.axes if x.knob in problem.knobs
        )
        panel.verdict.text = f"{place}: …"

        def told(item: Orbit | str | Notice) -> None:
            if isinstance(item, Orbit):
                panel.show(view, item, problem.scheme.flow)
            elif isinstance(item, str) or item.is_error:
                panel.verdict.text = f"{place}: {getattr(item, 'text', item)}"
            else:
                self._trouble.text = f"Warning: {item.text}"

        other = panel.other.value if panel.other.value in problem.model.states else ""
        self._begin("orbit", orbit(problem, view, other), told)

    def _refuse(self, where: Any, message: str) -> None:
        self._trouble.text, where.text = "", message
        self._sync()

    def _sync(self) -> None:
        """Make the controls show the problem and the view."""
        view, states, other = self.view, [*self.problem.model.states], self._orbit.other
        self._quiet, rest = True, [x for x in states if x != view.state]
        self._knobs.show(self.problem)
        self._main.mark(view, self.problem)
        self._jobs.active = [*self._whole].index(view.job)
        self._state.update(options=states, value=view.state)
        other.update(options=rest, visible=len(rest) > 1)
        other.value = other.value if other.value in rest else "".join(rest[:1])
        for key, box in self._lengths.items():
            box.update(value=str(view.arguments.get(key, "")), visible=key in view.arguments)
        self._quiet = False
