"""Run the manual's examples. As a script, this redraws its pictures and rewrites what it prints."""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from PIL import Image

import jaxfrac as jf
from experiments.papers import hoang, owolabi, pinto, supajaidee
from experiments.papers.report import Plate, save_plate, study
from jaxfrac.cli import main as command

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
_BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
_OUTPUT = re.compile(r'^(```text title="prints"\n)(.*?)(?=^```$)', re.MULTILINE | re.DOTALL)
_FOR_READING = ("text", "matlab", "julia")


def blocks_of(page: Path) -> list[tuple[str, str, str]]:
    """Return the language, title and text of each code block that is run.

    A title is the name of a file. Another library's Python has "(not run)" in it.
    """
    blocks = _BLOCK.findall(page.read_text("utf-8"))
    return [x for x in blocks if x[0] not in _FOR_READING and "(not run)" not in x[1]]


def outputs_of(page: Path) -> list[str]:
    """Return what the page says that its code prints."""
    return [text for _, text in _OUTPUT.findall(page.read_text("utf-8"))]


def pictures_of(page: Path) -> list[str]:
    return re.findall(r"\]\([./\w]*images/([\w./]+)\)", page.read_text("utf-8"))


def run_page(page: Path, folder: Path) -> list[str]:
    """Run a page's code blocks in turn, in `folder`, and return what its Python blocks print."""
    shutil.copytree(ROOT / "configs", folder / "configs", dirs_exist_ok=True)
    names: dict[str, Any] = {"__name__": "__main__"}
    printed = []
    with contextlib.chdir(folder):
        for language, title, code in blocks_of(page):
            if title:
                Path(title).write_text(code, "utf-8")
            elif language == "python":
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    exec(compile(code, str(page), "exec"), names)
                printed.append(re.sub(r" +$", "", output.getvalue(), flags=re.MULTILINE))
            else:
                for program, *arguments in map(shlex.split, code.splitlines()):
                    if program != "jaxfrac" or command(arguments, standalone_mode=False):
                        raise RuntimeError(f"{page}: {program} {shlex.join(arguments)} failed.")
    return [text for text in printed if text]


def _keep(picture: Path, name: str) -> None:
    """Copy a picture into the manual, in few colours so that the repository stays small."""
    (IMAGES / name).parent.mkdir(exist_ok=True)
    Image.open(picture).convert("RGB").quantize(255).save(IMAGES / name, optimize=True)


def _renew(page: Path, folder: Path) -> None:
    if outputs_of(page) or "savefig" in page.read_text("utf-8") and pictures_of(page):
        printed = iter(run_page(page, folder))
        page.write_text(
            _OUTPUT.sub(lambda x: x[1] + next(printed), page.read_text("utf-8")), "utf-8"
        )
    for name in pictures_of(page):
        if (folder / name).exists():
            _keep(folder / name, name)
        elif parts := re.fullmatch(r"gallery/(\w+)\.(\w+\.png)", name):
            path = ROOT / "configs" / f"{parts[1]}.toml"
            command(["run", str(path), "--out", str(folder)], standalone_mode=False)
            _keep(folder / parts[2], name)


def main(names: list[str]) -> None:
    """Renew the pages of these names, or all of them and the papers' plates."""
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))):
        if page.stem in names or not names:
            with tempfile.TemporaryDirectory() as folder:
                _renew(page, Path(folder))
    if names:
        return
    demo = study("eco_epidemic.toml")
    looks: dict[str, Any] = {"size": (5.4, 2.7), "title": ""}
    parts = [
        jf.plot(demo["bifurcation"], states=["X"], **looks),
        jf.plot(demo["lyapunov"], **looks),
    ]
    plates = {"demo.png": Plate(0, "", parts)}
    for paper, number in ((hoang, 12), (owolabi, 1), (pinto, 8), (supajaidee, 2)):
        plate = next(x for x in paper.items() if isinstance(x, Plate) and x.number == number)
        plates[f"{paper.__name__.rpartition('.')[2]}_{number:02}.png"] = plate
    for name, plate in plates.items():
        save_plate(plate, IMAGES / name)
        _keep(IMAGES / name, name)


if __name__ == "__main__":
    main(sys.argv[1:])
