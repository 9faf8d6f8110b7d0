"""What a user may choose of a picture. These are `jf.plot`'s options, and the keys of `plot`."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from jaxfrac._common.errors import InputError, check_names, located
from jaxfrac._common.values import as_numbers

_SIZES, _LONGEST = (1, 50), 1000  # in inches, and in characters


class PlotOptions(NamedTuple):
    states: Sequence[str] = ()
    size: tuple[float, float] | None = None
    labels: Mapping[str, str] = {}
    limits: Mapping[str, tuple[float, float]] = {}
    title: str | None = None
    axes: Sequence[Any] = ()


_CURRENT: ContextVar[PlotOptions] = ContextVar("looks")


def current() -> PlotOptions:
    """Return those of the picture that is being drawn."""
    return _CURRENT.get(PlotOptions())


@contextlib.contextmanager
def using(looks: PlotOptions) -> Iterator[None]:
    token = _CURRENT.set(looks)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def axis_names(states: Iterable[str], params: Iterable[str]) -> list[str]:
    """Return all that may have a label or limits, but for definitions."""
    by_state = [f"{head}{state}" for state in states for head in ("", "y0.", "dy0.", "order.")]
    return [*params, *by_state, "order", "dt", "t", "exponent", "R0"]


def read_options(
    drawn: Collection[str],
    names: Collection[str],
    states: object = None,
    size: object = None,
    labels: object = None,
    limits: object = None,
    title: object = None,
) -> PlotOptions:
    """Check the options, given what can be `drawn` as a state, and the other `names` of axes."""
    states = [states] if isinstance(states, str) else states
    if states is not None and not (isinstance(states, list | tuple) and states):
        raise InputError(f'states must list one or more, as ["x"], not {states!r:.60}.')
    with located("states"):
        check_names(states or (), "a state that this picture can show", drawn)
    if size is not None:
        inches = as_numbers("size", size)
        if inches.shape != (2,) or (inches != inches.clip(*_SIZES)).any():
            raise InputError(
                f"size is (width, height), each from 1 to 50 inches, not {size!r:.60}."
            )
        size = (*inches,)
    known = dict.fromkeys([*drawn, *names])
    texts, spans = _by_name("labels", labels, known), _by_name("limits", limits, known)
    for name, given in spans.items():
        if (ends := as_numbers(f"limits: {name}", given)).shape != (2,) or ends[0] == ends[1]:
            raise InputError(f"limits: {name} needs (low, high), not {given!r:.60}.")
    for name, text in texts.items():
        _check_text(name, text)
    if title is not None:
        _check_text("title", title)
    chosen: Any = [*dict.fromkeys(states or ())], size, texts, spans, title
    return PlotOptions(*chosen)


def _by_name(what: str, given: object, names: Collection[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} must be a mapping by state or knob, not {given!r:.60}.")
    with located(what):
        check_names(given or (), "a name in this picture", names)
    return dict(given or {})


def _check_text(name: str, text: object) -> None:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise InputError(f"the text for {name} must be a short string, not {text!r:.60}.")
    if "$" in text.replace(r"\$", ""):
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(text)
        except (ValueError, RecursionError) as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f"the text for {name} cannot be typeset: {cause}") from None


def axes_from(given: object) -> list[Any]:
    """Return one of matplotlib's Axes or several as a list."""
    from matplotlib.axes import Axes

    axes = [] if given is None else [*np.ravel(np.array(given, object))]
    if given is not None and not (axes and all(isinstance(x, Axes) for x in axes)):
        raise InputError(f"ax must be a matplotlib Axes, or several, not {given!r:.60}.")
    return axes
