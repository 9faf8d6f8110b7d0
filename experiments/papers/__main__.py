"""Redraw every figure and recompute every table: python -m experiments.papers FOLDER."""

import sys
from pathlib import Path

from experiments.papers import hoang, mondal, owolabi, pinto, supajaidee, thresholds
from experiments.papers.report import write_report

if __name__ == "__main__":
    papers = (mondal, hoang, pinto, supajaidee, owolabi, thresholds)
    write_report(papers, Path(sys.argv[1] if sys.argv[1:] else "results/papers"))
