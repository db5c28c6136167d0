"""Typesets the manual's mathematics as the site is built, so that it needs no script or network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)
# Code, formulas and tags are left as they are.
_NO_PROSE = re.compile(r"(<(?:pre|code|math)\b.*?</(?:pre|code|math)>|<[^>]*>)", re.DOTALL)
# A symbol is one letter, perhaps with an accent, as in λ_i, x̃_i, a_ij, λ_max and x_{j+1}.
_SUBSCRIPT = re.compile(
    r"(?<![a-z_])([^\W\d_][\u0300-\u036f]?⁺?|Σ)_(?:\{([^}]*)\}|(max|min|ref|[A-Za-z0-9]{1,2})(?![a-z_]))"
)


def _with_subscripts(prose: str) -> str:
    return _SUBSCRIPT.sub(lambda found: f"{found[1]}<sub>{found[2] or found[3]}</sub>", prose)


def on_page_content(page_html: str, **_: Any) -> str:
    """Turn displayed LaTeX into MathML, and the subscripts of plain symbols into real ones."""
    page_html = _FORMULA.sub(
        lambda found: convert(html.unescape(found[1]), display="block"), page_html
    )
    pieces = _NO_PROSE.split(page_html)
    pieces[::2] = map(_with_subscripts, pieces[::2])
    return "".join(pieces)
