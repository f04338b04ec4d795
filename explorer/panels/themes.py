"""Colours and sizes of type as CSS variables. The root of a page sets them, so a change redraws nothing on the server.

Each falls back on its light value, so that a report, which has no page around it, is light.
"""

FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"

# The dark plots are the light ones with their lightness inverted and their hues kept, which turns white to `ground`.
_INVERSION = "invert(0.9) hue-rotate(180deg)"
_COLOURS = {
    "ground": ("#ffffff", "#1a1a1a"),
    "paper": ("#f5f6f8", "#232528"),
    "ink": ("#1c2430", "#e6e9ed"),
    "muted": ("#56606d", "#a8b0ba"),
    "rule": ("#d5d9de", "#3c4148"),
    "edge": ("#b9c0c9", "#5c646e"),
    "accent": ("#0072b2", "#62b8ee"),
    "error": ("#7a2a00", "#ffc4a3"),
    "error-ground": ("#fdebe0", "#472311"),
    "warning": ("#594000", "#f3dc9b"),
    "warning-ground": ("#fdf3d7", "#3a3012"),
}


def colour(name: str) -> str:
    """The CSS for the theme's colour of that name."""
    return f"var(--driftscope-{name}, {_COLOURS[name][0]})"


def sized(length: str) -> str:
    """A length that grows with the type."""
    return f"calc({length} * var(--driftscope-type, 1))"


_LIGHT = "".join(f"--driftscope-{name}: {light}; " for name, (light, _) in _COLOURS.items())
_DARK = "".join(f"--driftscope-{name}: {dark}; " for name, (_, dark) in _COLOURS.items())
_DARK += f"--driftscope-plots: {_INVERSION}; color-scheme: dark;"

# The variables --design-* are Panel's, for any of its widgets that a tab shows.
ROOT = f"""
.page {{
  {_LIGHT} color-scheme: light; font-family: {FONT};
  --design-background-color: {colour("ground")}; --design-background-text-color: {colour("ink")};
  --design-surface-color: {colour("paper")}; --design-surface-text-color: {colour("ink")};
  --design-primary-color: {colour("accent")}; --design-primary-text-color: {colour("ground")};
}}
.theme-dark {{ {_DARK} }}
@media (prefers-color-scheme: dark) {{ .theme-system {{ {_DARK} }} }}
"""
