"""Run the manual's examples. As a script, this draws the manual's pictures."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jaxfrac as jf
from experiments.papers import hoang, owolabi, pinto, supajaidee
from experiments.papers.report import Plate, save_plate, study
from jaxfrac.cli import main as command

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def blocks_of(page: Path) -> list[tuple[str, str, str]]:
    """Return each code block's language, title and text. One marked `text` is for reading only."""
    return [block for block in _BLOCK.findall(page.read_text("utf-8")) if block[0] != "text"]


def run_page(page: Path, folder: Path) -> int:
    """Run a page's code blocks in turn, in `folder`, and return how many there were.

    A block with a title is a file of that name.
    """
    shutil.copytree(ROOT / "configs", folder / "configs", dirs_exist_ok=True)
    names: dict[str, Any] = {"__name__": "__main__"}
    blocks = blocks_of(page)
    with contextlib.chdir(folder):
        for language, title, code in blocks:
            if title:
                Path(title).write_text(code, "utf-8")
            elif language == "python":
                exec(compile(code, str(page), "exec"), names)
            else:
                for program, *arguments in map(shlex.split, code.splitlines()):
                    if program != "jaxfrac" or command(arguments, standalone_mode=False):
                        raise RuntimeError(f"{page}: {program} {shlex.join(arguments)} failed.")
    return len(blocks)


def main() -> None:
    images = ROOT / "docs" / "images"
    with tempfile.TemporaryDirectory() as folder:
        for page in ("tutorial.md", "jobs/fit.md", "jobs/continuation.md"):
            run_page(ROOT / "docs" / page, Path(folder))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, images)
    demo = study("eco_epidemic.toml")
    parts = [jf.plot(demo["bifurcation"][["X", "ok"]]), jf.plot(demo["lyapunov"])]
    save_plate(Plate(0, "", parts), images / "demo.png")
    for name, job in (("mackey_glass", "bifurcation"), ("integrate_and_fire", "ensemble")):
        jf.plot(study(f"{name}.toml")[job]).savefig(images / f"{name}.png", dpi=100)
    for paper, number in ((hoang, 12), (owolabi, 1), (pinto, 8), (supajaidee, 2)):
        plate = next(x for x in paper.items() if isinstance(x, Plate) and x.number == number)
        save_plate(plate, images / f"{paper.__name__.rpartition('.')[2]}_{number:02}.png")


if __name__ == "__main__":
    main()
