"""TeX as MathML, which a browser draws with no script and no download."""

import html
import re

from latex2mathml.converter import convert

INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
DISPLAYED = re.compile(r'<div class="arithmatex">\\\[(.*?)(?:\\qquad \((\d+)\))?\s*\\\]</div>', re.DOTALL)
# Where browsers would set the converter's output otherwise than TeX does: function names, slashes, bars and primes.
AS_IN_TEX = {
    r"<m[io]>(log|exp|det|min|max)</m[io]>": r'<mo lspace="0.17em" rspace="0.17em">\1</mo>',
    r"<mo>(&#x0002F;|&#x0007C;|/|\|)</mo>": r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>',
    r"<msup>(<mi>\w</mi><mi>&#x02032;</mi>)</msup>": r"<mrow>\1</mrow>",
}


def render(page: str) -> str:
    """The HTML with each formula that arithmatex marked as MathML, and each equation's number in the margin."""
    return DISPLAYED.sub(_displayed, INLINE.sub(lambda found: _mathml(found[1], "inline"), page))


def _displayed(found: re.Match[str]) -> str:
    number = f'<span id="equation-{found[2]}">({found[2]})</span>' if found[2] else ""
    return f'<div class="equation"><div>{_mathml(found[1], "block")}</div>{number}</div>'


def _mathml(tex: str, display: str) -> str:
    mathml = convert(html.unescape(tex), display=display)
    # The converter passes on a command that it does not know as if it were a symbol.
    if unknown := re.search(r"\\\w+", mathml):
        raise ValueError(f"{unknown[0]} cannot be rendered, in {tex}")
    for written, wanted in AS_IN_TEX.items():
        mathml = re.sub(written, wanted, mathml)
    return mathml
