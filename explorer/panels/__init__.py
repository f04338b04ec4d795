"""The page. Python describes it as a tree of plain HTML elements, and one Panel component shows that tree."""
