"""A hook for MkDocs. It turns the manual's TeX into MathML, which browsers set by themselves."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def typeset(found: re.Match[str]) -> str:
        tex = html.unescape(found[2])
        result = convert(tex, display="inline" if found[1] == "span" else "block")
        if unknown := re.search(r"\\\w+", result):
            raise ValueError(f"{unknown[0]} cannot be typeset, in {tex}")
        return result

    return _FORMULA.sub(typeset, content)
