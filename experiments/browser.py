"""Work the explorer's page in a headless Chromium, as a user would."""

import contextlib
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

LAPTOP = (1366, 768)
_MODEL = "const model = Bokeh.documents[0].get_model_by_name(arguments[0]);"
_VIEW = f"{_MODEL} const view = Bokeh.index.find_one(model);"


def is_installed() -> bool:
    return all(map(shutil.which, ("chromium", "chromedriver")))


@contextlib.contextmanager
def exploring(study: Path) -> Iterator[tuple[str, "subprocess.Popen[str]"]]:
    """Run `jaxfrac explore`, and yield its address and its process."""
    command = [sys.executable, "-m", "jaxfrac", "explore", str(study), "--no-browser"]
    pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            lines: Any = process.stdout
            yield next(x[0] for line in lines if (x := re.search(r"http://\S+", line))), process
        finally:
            process.kill()


class Browser:
    """Parts of the page go by the names of their Bokeh models."""

    def __init__(self) -> None:
        options = webdriver.ChromeOptions()
        options.binary_location = str(shutil.which("chromium"))
        for flag in (
            "headless=new",
            "no-sandbox",  # or it will not start as root
            "disable-dev-shm-usage",
            "disable-gpu",
            "no-proxy-server",
            "disable-background-networking",
            "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # no internet
            "window-size={},{}".format(*LAPTOP),
        ):
            options.add_argument(f"--{flag}")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        service = webdriver.ChromeService(shutil.which("chromedriver"))
        self.driver = webdriver.Chrome(options, service)

    def open(self, address: str) -> None:
        self.driver.get("about:blank")
        self.errors()  # those of the page before
        self.driver.get(address)
        self.until(lambda: self.driver.execute_script("return window.Bokeh?.documents[0]?.is_idle"))
        self.settle()

    def until(self, condition: Callable[[], object], seconds: float = 60) -> None:
        WebDriverWait(self.driver, seconds, 0.05).until(lambda _: condition())

    def settle(self) -> None:
        """Wait for the finest picture and for the orbit's verdict."""
        self.until(lambda: "members" in self.text("status") and "…" not in self.text("verdict"))

    @contextlib.contextmanager
    def changing(self, name: str = "image") -> Iterator[None]:
        """Wait, after what is done inside, for new data and then for the rest."""
        self.get(name, "void (window.before = model.data)")
        yield
        self.until(lambda: self.get(name, "model.data !== window.before"))
        self.settle()

    def get(self, name: str, formula: str) -> Any:
        return self.driver.execute_script(f"{_MODEL} return {formula}", name)

    def text(self, name: str) -> str:
        return self.get(name, "model.text")

    def element(self, name: str, selector: str) -> Any:
        script = f"{_VIEW} return view.shadow_el.querySelector(arguments[1])"
        return self.driver.execute_script(script, name, selector)

    def place(self, name: str) -> list[float]:
        """Return the left, top, width and height of a part, in pixels."""
        script = f"{_VIEW} const r = view.el.getBoundingClientRect();"
        return self.driver.execute_script(f"{script} return [r.x, r.y, r.width, r.height]", name)

    def press(self, name: str, number: int = 1) -> None:
        self.element(name, f"button:nth-of-type({number})").click()

    def type(self, name: str, text: str) -> None:
        self.element(name, "input, textarea").send_keys(
            Keys.CONTROL, "a", Keys.NULL, text, Keys.TAB
        )

    def slide(self, knob: str, pixels: int) -> None:
        handle = self.element(f"slider {knob}", ".noUi-handle")
        ActionChains(self.driver, 0).drag_and_drop_by_offset(handle, pixels, 0).perform()

    def _pointing(self, actions: Any, x: float, y: float) -> Any:
        """Move to a place in the view, given as shares of its width and its height."""
        script = f"{_VIEW} const r = view.el.getBoundingClientRect(), f = view.frame.bbox;"
        script += "return [r.left + f.left, r.top + f.bottom, f.width, f.height]"
        left, bottom, width, height = self.driver.execute_script(script, "view")
        actions.pointer_action.move_to_location(round(left + x * width), round(bottom - y * height))
        return actions.pointer_action

    def click(self, x: float, y: float) -> None:
        actions = ActionChains(self.driver, 0).w3c_actions
        self._pointing(actions, x, y).click()
        actions.perform()

    def zoom(self, x0: float, y0: float, x1: float, y1: float) -> None:
        actions = ActionChains(self.driver, 0).w3c_actions
        self._pointing(actions, x0, y0).pointer_down()
        self._pointing(actions, (x0 + x1) / 2, (y0 + y1) / 2)
        self._pointing(actions, x1, y1).pointer_up()
        actions.perform()

    def errors(self) -> list[str]:
        """Return what the page's console has complained of since the last call."""
        return [x["message"] for x in self.driver.get_log("browser") if x["level"] == "SEVERE"]
