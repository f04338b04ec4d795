"""Colours and sizes of type as CSS variables. The root of a page sets them, so a change redraws nothing on the server.

Each falls back on its light value, so that a report, which has no page around it, is light.
"""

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
    return f"var(--driftscope-{name}, {_COLOURS[name][0]})"


def sized(length: str) -> str:
    """A length that grows with the type."""
    return f"calc({length} * var(--driftscope-type, 1))"


_DARK = "".join(f"--driftscope-{name}: {dark}; " for name, (_, dark) in _COLOURS.items())
_DARK += f"--driftscope-plots: {_INVERSION}; color-scheme: dark;"

# The variables --design-* are Panel's, and --bk-* are Bokeh's. Both reach every widget and plot within.
ROOT = f"""
:host {{
  color-scheme: light;
  --design-background-color: {colour("ground")}; --design-background-text-color: {colour("ink")};
  --design-surface-color: {colour("paper")}; --design-surface-text-color: {colour("ink")};
  --design-primary-color: {colour("accent")}; --design-primary-text-color: {colour("ground")};
}}
:host(.theme-dark) {{ {_DARK} }}
@media (prefers-color-scheme: dark) {{ :host(.theme-system) {{ {_DARK} }} }}
:host(.presenting) {{
  --driftscope-type: 1.4; --driftscope-side-type: 1.15; --driftscope-lesson-type: 1.3;
  --bk-axis-label-text-font-size: 20px; --bk-major-label-text-font-size: 18px; --bk-text-font-size: 18px;
  --driftscope-lead-plot: max(300px, 100vh - 240px); --driftscope-other-plot: max(240px, 36vh);
}}
:host(.teaching) {{ --driftscope-views: calc(100vh - 260px); }}
:host(.presenting.teaching) {{ --driftscope-lead-plot: max(280px, 100vh - 380px); }}
"""
