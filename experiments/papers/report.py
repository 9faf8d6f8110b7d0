"""Figures and tables, and the index page that shows them."""

import html
import io
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread, imsave

import jaxfrac as jf
from jaxfrac.cli import main

_STYLE = (
    "body{font-family:sans-serif;max-width:70em;margin:auto;padding:1em}"
    "img{max-width:100%;max-height:36em}figure,table{margin:2em 0;border-collapse:collapse}"
    "td,th{padding:.2em .8em;text-align:right;border-bottom:1px solid #ccc}caption{text-align:left}"
)


class Plate(NamedTuple):
    """A paper's figure, whose `parts` are laid out in rows of `columns`."""

    number: int
    caption: str
    parts: Sequence[Figure]
    columns: int = 3


class Table(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


def study(name: str) -> dict[str, xr.Dataset]:
    """Run a study of configs/, and return its results by job."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(__file__).parents[2] / "configs" / name
        main(["run", str(path), "--out", folder], standalone_mode=False)
        return {result.stem: jf.load(result) for result in Path(folder).glob("*.nc")}


def _pixels(figure: Figure) -> np.ndarray:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    buffer.seek(0)
    return imread(buffer)


def save_plate(plate: Plate, path: Path) -> None:
    """Write the parts of a figure as one picture."""
    images = [_pixels(part) for part in plate.parts]
    height, width, _ = np.max([image.shape for image in images], axis=0)
    columns = min(plate.columns, len(images))
    sheet = np.ones((height * -(-len(images) // columns), width * columns, 4), np.float32)
    for i, image in enumerate(images):
        top, left = height * (i // columns), width * (i % columns)
        sheet[top : top + image.shape[0], left : left + image.shape[1]] = image
    imsave(path, sheet)


def _row(tag: str, cells: Iterable[Any]) -> str:
    texts = (x if isinstance(x, str) else ", ".join(f"{v:.7g}" for v in np.ravel(x)) for x in cells)
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"


def write_report(papers: Iterable[ModuleType], folder: Path) -> None:
    """Write each paper's figures into `folder`, with an index.html of all figures and tables."""
    folder.mkdir(parents=True, exist_ok=True)
    page = [f'<!doctype html><meta charset="utf-8"><title>Papers</title><style>{_STYLE}</style>']
    figures = 0
    for paper in papers:
        page.append(f"<h2>{html.escape(paper.__doc__ or '')}</h2>")
        for item in paper.items():
            caption = html.escape(item.caption)
            if isinstance(item, Table):
                rows = "".join([_row("th", item.header), *(_row("td", row) for row in item.rows)])
                page.append(f"<table><caption>{caption}</caption>{rows}</table>")
                continue
            name = f"{paper.__name__.rpartition('.')[2]}_{item.number:02}.png"
            save_plate(item, folder / name)
            figures += 1
            page.append(
                f'<figure><a href="{name}"><img src="{name}" alt="{caption}"></a>'
                f"<figcaption>Figure {item.number}. {caption}</figcaption></figure>"
            )
    (folder / "index.html").write_text("\n".join(page), "utf-8")
    print(f"Wrote {figures} figures and the tables: open {folder / 'index.html'}.")
