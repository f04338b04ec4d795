"""The colours of plots. A colour means one thing everywhere; the hues are Okabe and Ito's.

This is apart from `plots` so that a session can assign colours to its runs without importing HoloViews.
"""

POSTERIOR = "#0072b2"
TRUTH = "#d55e00"
GATE = "#009e73"
LOSS = "#e69f00"
DATA = "#1c2430"
PRIOR = "#8b939e"
FORECAST = "#6a51a3"

# For things that are only to be told apart, such as methods or groups: by dash or marker as well as by colour.
DISTINCT = (
    (POSTERIOR, "solid", "circle"),
    ("#cc79a7", "solid", "square"),
    (DATA, "dashed", "triangle"),
    (GATE, "dotdash", "diamond"),
    (LOSS, "dotted", "inverted_triangle"),
    ("#56b4e9", "dashdot", "hex"),
    ("#7a5c00", "solid", "star"),
)
SERIES_STYLES = len(DISTINCT)
