"""Exports of a result. They are here because the HTML report draws the page's own tabs."""
