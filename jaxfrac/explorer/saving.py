"""Save a view as a study or as a figure, under a name that no file has yet."""

import io
import itertools
from collections.abc import Iterator
from pathlib import Path

import jaxfrac as jf
from jaxfrac.explorer import recipes
from jaxfrac.explorer.passes import Frame
from jaxfrac.explorer.views import View


def save_study(folder: Path, view: View, frame: Frame) -> Iterator[str]:
    text = recipes.study_text(frame.described, view, frame.counts)
    yield f"Saved {_written(folder, '.toml', text.encode())}. jaxfrac run makes the view again."


def save_figure(folder: Path, problem: "jf.Problem", view: View, frame: Frame) -> Iterator[str]:
    result, buffer = view.run(problem, sweep=view.sweep(frame.counts)), io.BytesIO()
    jf.plot(result, **recipes.looks(view)).savefig(buffer, format="png", dpi=300)
    yield f"Saved {_written(folder, '.png', buffer.getvalue())}."


def _written(folder: Path, suffix: str, contents: bytes) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        path = folder / f"view{number}{suffix}"
        try:
            with path.open("xb") as file:
                file.write(contents)
            break
        except FileExistsError:
            continue
        except OSError:
            path.unlink(missing_ok=True)
            raise
    return path
