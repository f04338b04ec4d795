"""The sample data and studies, in a checkout or in an installed wheel."""

import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path

OPENING_EXAMPLE = "coal"


def bundled(folder: str) -> Path:
    """The path of the bundled `folder`, which is "apps" or "sample_data".

    A wheel keeps them inside the package, and a checkout keeps them beside it.
    """
    package = Path(__file__).resolve().parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


@cache
def data_files() -> Mapping[str, Path]:
    """The path of each sample table, by its file name."""
    return {path.name: path for path in sorted(bundled("sample_data").glob("*.csv"))}


def study_files() -> dict[str, Path]:
    """The path of each example's study file, by the example's name."""
    return {path.stem: path for path in sorted(bundled("sample_data").glob("*.toml"))}


def examples() -> dict[str, str]:
    """List the gallery.

    Returns:
        The title of each example, by the name that `Study.example` and the command take.

    Example:
        studies = [explorer.Study.example(name) for name in explorer.examples()]
    """
    titles = {name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in study_files().items()}
    return dict(sorted(titles.items(), key=lambda item: (item[0] != OPENING_EXAMPLE, item[1])))
