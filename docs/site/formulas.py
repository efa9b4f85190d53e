"""An MkDocs hook that typesets formulas as the site is built, so that it needs no script."""

import html
import re
from typing import Any
from xml.etree import ElementTree

import ziamath

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
SIZE, ENLARGED = 20, 1.1  # the units of an em; the math font is smaller than the text's

ziamath.config.svg2 = False  # glyphs as plain paths, whose ids cannot clash within a page
ziamath.config.precision = 2


def on_page_content(content: str, **_: Any) -> str:
    return FORMULA.sub(typeset, content)


def typeset(found: re.Match[str]) -> str:
    tag, latex = found[1], html.unescape(found[2]).strip()
    formula = ziamath.Latex(latex, size=SIZE, inline=tag == "span", color="currentColor")
    if "\\" in "".join(formula.mathml.itertext()):  # it would be drawn letter by letter
        raise ValueError(f"a command in this formula cannot be typeset: {latex}")
    svg = formula.svgxml()
    _, top, width, height = (float(x) * ENLARGED / SIZE for x in svg.attrib["viewBox"].split())
    svg.attrib |= {"width": f"{width:.2f}em", "height": f"{height:.2f}em", "role": "img"}
    svg.attrib |= {"style": f"vertical-align: {-top - height:.2f}em", "aria-label": latex}
    return f'<{tag} class="formula">{ElementTree.tostring(svg, "unicode")}</{tag}>'
