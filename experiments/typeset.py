"""A hook for MkDocs. It sets the manual's TeX as drawings, which need no script and no font."""

import base64
import html
import io
import re

import matplotlib as mpl
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _typeset(found: re.Match[str]) -> str:
    tex, inline, drawing = (
        " ".join(html.unescape(found[2]).split()),
        found[1] == "span",
        io.BytesIO(),
    )
    font = FontProperties(size=13 if inline else 14, math_fontfamily="cm")
    with mpl.rc_context({"savefig.transparent": True}):
        text = tex if inline else tex.replace(r"\frac", r"\dfrac")
        depth = math_to_image(f"${text}$", drawing, font, format="svg", color="#303030")
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    style = f"vertical-align: {-depth:g}pt" if inline else "display: block; margin: 0 auto 24px"
    return f'<img alt="{html.escape(tex)}" style="{style}" src="{source}">'


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_typeset, content)
