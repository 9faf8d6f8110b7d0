"""Progress bars: on standard error, only on a terminal, and only for long work."""

from typing import Any

from tqdm import tqdm

_ONLY_WHEN_WANTED: dict[str, Any] = {"leave": False, "disable": None, "delay": 0.5, "miniters": 0}


def progress(name: str, unit: str, total: Any = None, iterable: Any = None, done: int = 0) -> Any:
    """Return a tqdm bar."""
    return tqdm(iterable, name, total, unit=f" {unit}", initial=done, **_ONLY_WHEN_WANTED)
