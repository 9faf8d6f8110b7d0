"""A study file's bytes as tables, however an editor or a shell saved them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxfrac.errors import InputError

MOST_BYTES = 10_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HINTS = (
    (r"[“”‘’„]", 'Use straight quotes ("), not curly ones.'),
    (r"[−–]\s*\.?\d", "Outside quotes, write a minus as -."),
    (r"=\s*-?\d+,\d", "Write decimals with a point, as 0.5, and no thousands mark."),
    (r"(?<![\w.])\.\d|\d\.(?![\w.])", "Give a digit on each side of the point, as 0.5 or 2.0."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*-?[\d.]+\s*[/*^]", "Outside an equation, give the number itself, not a formula."),
    (r"(^|[{,])\s*\w*[^\x00-\x7f]\w*\s*=", 'Put a name with Greek letters in quotes, as "β" = 1.'),
    (r"=\s*(?!true\b|false\b)[^\W\d]", 'Put text in quotes, as name = "lorenz".'),
    (r"^\s*[\w.]+\s*:", "Write key = value, with no colon."),
)


def read_tables(path: Path) -> dict[str, Any]:
    """Return the contents of a TOML file."""
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}). Check the path.") from None
    if len(raw) > MOST_BYTES:
        raise InputError(f"it is over {MOST_BYTES // 10**6} MB. Write long sweeps as ranges.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    text = re.sub("\r\n?", "\n", raw.decode(encoding, errors="replace")).replace("\xa0", " ")
    if "\0" in text:
        raise InputError("it is not text, or is UTF-16 without a mark. Save it as UTF-8.")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(error, text)) from None
    except (RecursionError, ValueError):
        raise InputError("its lists nest too deeply, or a number has too many digits.") from None
    # A legacy code page does no harm in comments. Anywhere else, its letters would be a guess.
    if "\ufffd" in text and "\ufffd" in repr(tables):
        raise InputError("it has letters in an encoding other than UTF-8. Save it as UTF-8.")
    return tables


def _explained(error: Exception, text: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"line (\d+)", str(error))
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()
    code = re.sub(r'"[^"]*"', '""', line).partition("#")[0]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), "")
    if "\ufffd" in code:
        hint = "Save the file as UTF-8."
    cause = str(error).partition(" (at ")[0]
    return f"line {number}, `{line[:80]}`, is not valid TOML ({cause}). {hint}".strip()
