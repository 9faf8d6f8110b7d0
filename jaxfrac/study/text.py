"""A study file as tables, with a hint at what is wrong if it is not TOML."""

import re
import tomllib
from pathlib import Path

from jaxfrac._common.errors import InputError
from jaxfrac.files.text import decoded, read_bytes, unicode_encoding
from jaxfrac.study.sweeps import Tables

MOST_BYTES = 10_000_000
_DEEP_KEY = r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){50}"""
_STRING_OR_COMMENT = r"""("{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|"(?:\\.|[^"\n])*+"?|'[^'\n]*')|#.*"""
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


def read_tables(path: Path) -> Tables:
    """Return the contents of a TOML file."""
    raw = read_bytes(path, MOST_BYTES, "Write long sweeps as ranges")
    text = decoded(raw, unicode_encoding(raw))
    if re.search(_DEEP_KEY, text):  # tomllib would take quadratic time.
        raise InputError("its keys nest too deeply.")
    # A legacy code page does no harm in comments. Anywhere else, its letters would be a guess.
    # ISO 2022 shifts to its letters with an escape, which TOML allows nowhere.
    if "\x1b$" in text or "\ufffd" in text and "\ufffd" in re.sub(_STRING_OR_COMMENT, r"\1", text):
        raise InputError("it has letters in an encoding other than UTF-8. Save it as UTF-8.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(error, text)) from None
    except (RecursionError, ValueError):
        raise InputError("its lists nest too deeply, or a number has too many digits.") from None


def _explained(error: Exception, text: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"line (\d+)", str(error))
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()[:1000]
    code = re.sub(r'"[^"]*"', '""', line).partition("#")[0]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), "")
    cause = str(error).partition(" (at ")[0]
    return f"line {number}, `{line[:80]}`, is not valid TOML ({cause}). {hint}".strip()
