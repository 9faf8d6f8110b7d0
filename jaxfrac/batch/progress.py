"""Progress bars: on standard error, only on a terminal, and only for long work."""

from typing import Any

from tqdm import tqdm


def progress(name: str, unit: str, total: int | None = None, iterable: Any = None) -> Any:
    """Return a tqdm bar."""
    return tqdm(
        iterable, name, total, leave=False, unit=f" {unit}", disable=None, delay=0.5, miniters=0
    )
