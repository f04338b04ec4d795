"""The plots: the bands, what is being learned, and the tabs of further views."""
