"""Every code block of the README and the manual runs, and so does every study in configs/."""

import re
import tomllib

import pytest
from click.testing import CliRunner
from marks import quick_only

import jaxfrac as jf
from experiments.manual import ROOT, run_page
from jaxfrac.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_CODE = [page for page in PAGES if re.search(r"```(?!text)\w", page.read_text("utf-8"))]
STUDIES = sorted((ROOT / "configs").rglob("*.toml"))
QUICK = [path for path in STUDIES if path.stem not in ("chen_order", "lynx_hare")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.setattr(jf.schemes, "_SCHEMES", dict(jf.schemes._SCHEMES))
    assert run_page(page, tmp_path) > 0


@pytest.mark.parametrize("path", quick_only(STUDIES, *QUICK), ids=lambda path: path.stem)
def test_a_study_runs_with_fewer_members(path, tmp_path):
    text = re.sub(r"count = \d+", "count = 4", path.read_text("utf-8"))
    text = re.sub(r'path = "', f'path = "{path.parent.as_posix()}/', text)
    (tmp_path / "study.toml").write_text(text, "utf-8")
    result = CliRunner().invoke(main, ["run", str(tmp_path / "study.toml")])
    assert result.exit_code == 0, result.output
    jobs = tomllib.loads(text).keys() - {"format_version", "model", "problem", "sweep"}
    written = {file.name for file in (tmp_path / "study_results").iterdir()}
    assert written == {f"{job}.{suffix}" for job in jobs for suffix in ("nc", "csv", "png")}
