"""A lesson as a notebook. `python -m explorer.lessons.notebook apps` writes them all again."""

import json
import sys
from pathlib import Path
from typing import Any

from explorer.lessons.lesson import Lesson, Step, titles

_PAGE = "The page has these steps too, and a button that does each. Below it, the same lesson is worked in Python."
_SETUP = '''settings = tomllib.loads("""
{text}""")


def fit():
    result = explorer.fit(explorer.Study.from_dict(settings))
    print(f"log evidence {{result.attrs['log_evidence']:.2f}} ({{result.attrs['evidence_kind']}})")
    if "parameters" in result.children and result["parameters"].sizes["parameter"]:
        print(result["parameters"].to_dataset()[["estimate", "sd"]].to_dataframe())
    return result'''


def file_name(name: str) -> str:
    """The file name of the notebook of the lesson `name`."""
    return f"lesson_{list(titles()).index(name) + 1}_{name}.ipynb"


def _literal(value: Any) -> str:
    return repr(value).replace("'", '"').replace("inf]", 'float("inf")]')


def _code(step: Step) -> str:
    changes = dict(step.set) | ({} if step.time is None else {"marginals": {"times": [step.time]}})
    places = {"".join(f'["{key}"]' for key in place.split(".")): value for place, value in changes.items()}
    lines = [f"settings{place} = {_literal(value)}" for place, value in places.items()]
    return "\n".join([*lines, "result = fit()", f"explorer.plots.{step.plots[0]}(result)"])


def notebook(lesson: Lesson) -> str:
    """The text of a Jupyter notebook that goes through `lesson`."""
    cells = [
        ("markdown", f"# {lesson.title}\n\n*{lesson.source}*\n\n{lesson.idea}\n\n{_PAGE}"),
        ("code", f'import tomllib\n\nimport explorer\n\npage = explorer.Explorer(lesson="{lesson.name}")\npage'),
        ("markdown", "## The study"),
        ("code", _SETUP.format(text=lesson.text)),
    ]
    for number, step in enumerate(lesson.steps, 1):
        cells += [("markdown", f"## Step {number}\n\n**Try.** {step.change}"), ("code", _code(step))]
        cells += [("code", f"explorer.plots.{plot}(result)") for plot in step.plots[1:]]
        cells.append(("markdown", f"**Notice.** {step.notice}"))
    cells.append(("markdown", "When you have finished, `page.close()` ends any work of the page in the background."))
    unrun: dict[str, Any] = {"execution_count": None, "outputs": []}
    content = {
        "cells": [
            {"cell_type": kind, "id": f"cell-{number}", "metadata": {}, "source": text.splitlines(keepends=True)}
            | (unrun if kind == "code" else {})
            for number, (kind, text) in enumerate(cells)
        ],
        "metadata": {
            "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
            "language_info": {"name": "python"},
        },
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(content, indent=1, ensure_ascii=False, sort_keys=True) + "\n"


if __name__ == "__main__":
    for each in titles():
        Path(sys.argv[1], file_name(each)).write_text(notebook(Lesson.named(each)), "utf-8")
