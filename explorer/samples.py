"""The sample data and studies, in a checkout or in an installed wheel."""

import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path

OPENING_EXAMPLE = "coal"


def bundled(folder: str) -> Path:
    """A wheel keeps `apps` and `sample_data` inside the package; a checkout keeps them beside it."""
    package = Path(__file__).resolve().parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


@cache
def data_files() -> Mapping[str, Path]:
    return {path.name: path for path in sorted(bundled("sample_data").glob("*.csv"))}


def study_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("sample_data").glob("*.toml"))}


def examples() -> dict[str, str]:
    """The gallery: the title of each example, by the name that `Study.example` and the command take."""
    titles = {name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in study_files().items()}
    return dict(sorted(titles.items(), key=lambda item: (item[0] != OPENING_EXAMPLE, item[1])))
