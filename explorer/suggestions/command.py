"""The command `driftscope suggest`. Like the other commands, it imports the engines only when it runs."""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from explorer import samples
from explorer.writing import WriteError, check_writable, write

if TYPE_CHECKING:
    from explorer.builders.study import Study


def add_command(commands: Any) -> None:
    """Add `suggest` to the subcommands of the command line."""
    parser = commands.add_parser("suggest", help="try a few sound models on some data, and rank them")
    parser.add_argument("source", metavar="SOURCE", help="a data file, a study file, or the name of an example")
    parser.add_argument("--column", metavar="NAME", help="the column to model, in place of the guess or the study's")
    parser.add_argument("--out", type=Path, metavar="FILE", help="the study file to write, ending in .toml")
    parser.add_argument("--pick", type=int, default=1, metavar="RANK", help="the candidate to write; by default 1")
    parser.set_defaults(command=_suggest)


def _suggest(options: argparse.Namespace) -> int:
    from engines.errors import InputError  # noqa: PLC0415 (JAX is slow to import)
    from explorer.builders.study import Study  # noqa: PLC0415 (JAX is slow to import)
    from explorer.suggestions.ranking import rankings  # noqa: PLC0415 (JAX is slow to import)

    source, out = options.source, options.out
    path = Path(source if os.path.isfile(source) else samples.study_files().get(source, source))
    try:
        if out is not None:
            if out.suffix != ".toml" or out.resolve() == path.resolve():
                raise InputError(f"Cannot write {out}: give a new study file, ending in .toml.")
            check_writable(out)
        is_study = path.suffix.lower() == ".toml"
        study = Study.load(path) if is_study else Study.from_data(path, options.column)
        if is_study and options.column:
            study.propose(options.column)
        for note in study.prepare()[1].notes:
            print(f"note: {note}", file=sys.stderr)
        with tqdm(bar_format="{elapsed} {desc}", leave=False, disable=None) as bar:
            for found in rankings(study):
                bar.set_description_str(found.progress)
        print(found)
        if out is not None:
            if not 1 <= options.pick <= len(found):
                raise InputError(f"--pick must be a rank from 1 to {len(found)}, and is {options.pick}.")
            _write(found[options.pick - 1].study, path.parent, out)
    except (InputError, WriteError) as error:
        print(f"driftscope: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    return 1 if found.best.failure else 0


def _write(study: "Study", folder: Path, out: Path) -> None:
    """Its data files, which were named from `folder`, are named from `out`. Simulated data are written beside it."""
    source: Any
    for source in (each for each in study.data if each.values()["file"]):
        path, content = folder / source.file, study.files.uploads.get(source.file)
        if content is not None and not (path.is_file() and path.read_bytes() == content):
            path = out.with_name(f"{out.stem}_{source.file}")
            write(path, content)
            print(f"\nWrote {path}", end="")
        if path.is_file():
            try:
                source.file = Path(os.path.relpath(path.resolve(), out.resolve().parent)).as_posix()
            except ValueError:  # It is on another drive.
                source.file = path.resolve().as_posix()
    write(out, study.to_toml().encode())
    print(f"\nWrote {out}")
