"""Finding fonts for texts that may hold any character, such as the names of users' files."""

from functools import cache

from matplotlib import font_manager, rcParams


def with_fonts(text: str) -> tuple[str, list[str]]:
    """The text, and the fonts that draw it. A character that no font has is written as its code."""
    fonts = dict.fromkeys(rcParams["font.family"])
    own_font = font_manager.findfont(font_manager.FontProperties())
    for character in dict.fromkeys(text):
        if character == "\n" or _has(own_font, character):
            continue
        if font := _font_with(character):
            fonts[font] = None
        else:
            text = text.replace(character, character.encode("unicode_escape").decode())
    return text, list(fonts)


@cache
def _font_with(character: str) -> str | None:
    if not character.isprintable():
        return None
    upright = (font for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400))
    # The font of last resort has every character, as an empty box.
    candidates = (font for font in upright if not font.name.replace(" ", "").startswith("LastResort"))
    return next((font.name for font in candidates if _has(font.fname, character)), None)


@cache
def _has(font_file: str, character: str) -> bool:
    try:
        return font_manager.get_font(font_file).get_char_index(ord(character)) != 0
    except (OSError, RuntimeError):  # Matplotlib's list of fonts can outlive their files
        return False
