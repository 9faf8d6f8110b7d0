"""How long the demo's page takes to answer a zoom and a slider, in a real browser."""

import statistics
from collections.abc import Callable
from pathlib import Path

from experiments import browser
from experiments.benchmarks.timing import seconds

_ROUNDS = 9
# Times run in the page, from the end of a drag or a slider's move until each picture is painted.
_WATCH = """
const source = Bokeh.documents[0].get_model_by_name("image");
const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name("view"));
const begin = () => { window.began ??= performance.now() };
const drags = (event) => event.buttons && window.sliding && begin();
window.addEventListener("pointerup", begin, true);
window.addEventListener("pointermove", drags, true);
let seen = source.data;
view.repainted.connect(window.look = () => {
  if (source.data !== seen) window.times.push(performance.now() - window.began);
  seen = source.data;
});
"""


def _timed(page: browser.Browser, action: Callable[[], None], sliding: bool) -> tuple[float, float]:
    page.driver.execute_script("began = null; times = []; sliding = arguments[0]", sliding)
    with page.changing():
        action()
    times = page.driver.execute_async_script("setTimeout(() => arguments[0](times), 300)")
    return times[0] / 1e3, times[-1] / 1e3


def main() -> None:
    if not browser.is_installed():
        print("\nThe explorer's benchmark needs chromium and chromedriver.")
        return
    page, rows = browser.Browser(), dict[str, list[tuple[float, float]]]()
    with (
        page.driver,
        browser.exploring(Path(__file__).parents[2] / "configs/eco_epidemic.toml") as (address, _),
    ):
        page.open(address)
        page.driver.execute_script(f"times = []; {_WATCH}")
        for number, job in enumerate(("diagram", "exponent"), 1):
            if number > 1:
                with page.changing():
                    page.press("jobs", number)
            for turn in range(_ROUNDS):
                zoom = _timed(page, lambda: page.zoom(0.1, 0.02, 0.95, 0.98), False)
                slide = _timed(page, lambda turn=turn: page.slide("r", 4 - 8 * (turn % 2)), True)  # type: ignore[misc]
                rows.setdefault(f"{job}, a zoom", []).append(zoom)
                rows.setdefault(f"{job}, a slider", []).append(slide)
        members = page.text("status").partition(".")[0]
    print(f"\n| the demo's page, {members} | first picture | slowest | full picture | slowest |")
    print("|---|---|---|---|---|")
    for name, found in rows.items():
        cells = (
            seconds(pick(x)) for x in zip(*found, strict=True) for pick in (statistics.median, max)
        )
        print(f"| {name} | {' | '.join(cells)} |")
