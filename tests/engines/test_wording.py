"""Messages and tooltips reach people who have never seen a study file."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = ("engines/**/*.py", "explorer/data/*.py", "explorer/builders/*.py", "explorer/proposal.py")
TOML = re.compile(
    r"""
    `[\w, +>-]+`                        # a key in backticks
    | \b[a-z_]+\ =\ (["\[{]|\d|…|true|false)  # a key and its value
    | (?<![\w\]…])\[\[?[a-z_]+\]        # the heading of a table
    | \[[\w…]+,\ [\w…]+\]               # a list
    | \b[a-z]+_[a-z_]+\b                # a key with an underscore
    """,
    re.VERBOSE,
)


def sentences(source):
    """The strings of three words or more, but for docstrings, with an ellipsis for each field of an f-string."""
    skipped = set()
    for node in ast.walk(ast.parse(source)):
        text = ""
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            skipped.add(node.value)
        elif isinstance(node, ast.JoinedStr):
            skipped.update(node.values)
            text = "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in skipped:
            text = node.value
        if len(re.findall(r"(?<!\S)[A-Za-z]+(?=[ ,.])", text)) >= 2 and " " in text:
            yield node.lineno, text


def test_no_message_speaks_toml():
    paths = [path for pattern in SOURCES for path in ROOT.glob(pattern)]
    found = [
        f"{path.relative_to(ROOT)}:{line}: {text}"
        for path in paths
        for line, text in sentences(path.read_text("utf-8"))
        if TOML.search(text)
    ]
    assert len(paths) > 100
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    "code",
    [
        """'For events, set kind = "events".'""",
        "'Add a [simulate] table.'",
        "f'Set the window to [{a}, {b}].'",
        "'Try to raise `cells`.'",
        "'Try to raise score_particles.'",
        "'Declare it as { start = 1 }.'",
        "f'If so, set header = {line}.'",
    ],
)
def test_the_scan_finds_toml(code):
    assert any(TOML.search(text) for _, text in sentences(f"message = {code}"))
