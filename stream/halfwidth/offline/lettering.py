"""Finds a font for each text in a picture. Matplotlib's own has no Chinese, and would draw boxes."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_DEFAULT = "DejaVu Sans"


def letter(figure: Figure) -> None:
    """A character that no installed font has is written as its code, such as <U+1F4BB>."""
    for text in figure.findobj(Text):
        families = {each: _family_with(each) for each in text.get_text() if not each.isascii()}
        if set(families.values()) - {_DEFAULT}:
            text.set_fontfamily(list(dict.fromkeys([_DEFAULT, *filter(None, families.values())])))
            codes = {ord(each): f"<U+{ord(each):04X}>" for each, family in families.items() if family is None}
            text.set_text(text.get_text().translate(codes))


@cache
def _family_with(character: str) -> str | None:
    regular = {each.name for each in font_manager.fontManager.ttflist if each.style == "normal"}
    for family in [_DEFAULT, *sorted(name for name in regular if not name.startswith("Last Resort"))]:
        with suppress(OSError, RuntimeError, ValueError):  # a font of coloured pictures, or one that is gone
            path = font_manager.findfont(font_manager.FontProperties([family]), fallback_to_default=False)
            if font_manager.get_font(path).get_char_index(ord(character)):
                return family
    return None
