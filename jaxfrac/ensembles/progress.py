"""Progress bars: on standard error, only on a terminal, and only for long work."""

import functools

from tqdm import tqdm

progress = functools.partial(tqdm, leave=False, disable=None, delay=0.5, miniters=0)
