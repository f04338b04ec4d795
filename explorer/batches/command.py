"""The command `driftscope batch`. Like the other commands, it imports the engines only when it runs."""

import argparse
import os
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from explorer import interrupts, samples
from explorer.writing import WriteError

if TYPE_CHECKING:
    import xarray as xr

_SHOWN_ROWS = 40


def add_command(commands: Any) -> None:
    """Add `batch` to the subcommands of the command line."""
    parser = commands.add_parser(
        "batch", help="run many fits of a study, here or on Dask", epilog="The same command again resumes."
    )
    parser.add_argument("study", metavar="STUDY", help="a study file, or the name of an example")
    parser.add_argument("--out", required=True, type=Path, metavar="FOLDER", help="for a netCDF file from each fit")
    sort = parser.add_mutually_exclusive_group()
    sort.add_argument(
        "--calibration", nargs="?", type=int, const=True, default=False, metavar="SETS", help="a calibration study"
    )
    sort.add_argument(
        "--sweep", action="append", type=_axis, metavar="KEY=A,B,...", help="a parameter or a key; may be repeated"
    )
    sort.add_argument("--per-series", action="store_true", help="fit each series alone")
    parser.add_argument("--method", metavar="KIND", help="in place of the study's method")
    parser.add_argument("--seed", type=int, metavar="N", help="in place of the study's seed")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask scheduler; by default the fits run here")
    parser.set_defaults(command=_batch)


def _value(text: str) -> Any:
    """As TOML reads it, or else as it stands."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def _axis(text: str) -> tuple[str, list[Any]]:
    key, _, values = text.partition("=")
    if not key.strip() or not values.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not like tau=1,2,4")
    listed = _value(values)
    return key.strip(), listed if isinstance(listed, list) else list(map(_value, values.split(",")))


def _fail(cause: object, code: int = 1) -> int:
    print(f"driftscope: {' '.join(str(cause).split())}", file=sys.stderr)
    return code


def _batch(options: argparse.Namespace) -> int:
    from engines.errors import InputError  # noqa: PLC0415 (JAX is slow to import)
    from explorer.batches.running import SUMMARY, batch  # noqa: PLC0415 (JAX is slow to import)
    from explorer.builders.study import Study  # noqa: PLC0415 (JAX is slow to import)

    path = options.study if os.path.isfile(options.study) else samples.study_files().get(options.study, options.study)
    bars: list[tqdm] = []
    interrupted = f"Interrupted. {options.out} holds what has finished, and the same command goes on from there."

    def progress(done: int, total: int) -> None:
        if ending := interrupts.ending():
            ending.words = interrupted
        bars[:] = bars or [tqdm(total=total, initial=done, unit="fit")]
        bars[0].update(done - bars[0].n)

    try:
        study, sweep = Study.load(path, options.method), options.sweep and dict(options.sweep)
        if sweep and len(sweep) < len(options.sweep):
            raise InputError("A key is swept twice. Give all its values at once.")
        if options.seed is not None:
            study.seed = options.seed
        asked = {key: getattr(options, key) for key in ("calibration", "per_series", "scheduler")}
        try:
            summary = batch(study, options.out, sweep=sweep, progress=progress, **asked)
        finally:
            for bar in bars:
                bar.close()
    except (InputError, WriteError) as error:
        return _fail(error)
    except OSError as error:
        return _fail(f"Cannot write {options.out}: {error.strerror or error}.")
    except KeyboardInterrupt:
        return _fail(interrupted, interrupts.EXIT_CODE)
    print(_account(summary), f"Wrote {options.out / SUMMARY}", sep="\n")
    return 0


def _account(summary: "xr.DataTree") -> str:
    if "calibration" in summary.children:
        return ". ".join(summary["calibration"].attrs[key] for key in ("headline", "words"))
    table = summary.to_dataset()
    for status, words in ("failed", "failed"), ("unconverged", "did not converge"):
        if len(jobs := table["job"].values[table["status"].values == status]):
            cause = table["failure"].sel(job=jobs[0]).item()
            print(
                f"warning: {len(jobs)} of the fits {words}, the first being {jobs[0]}. {cause}".strip(), file=sys.stderr
            )
    frame = table[["status", "log_evidence"]].to_dataframe()
    frame = frame[[*frame.columns[2:], *frame.columns[:2]]]
    if "estimate" in table and table["estimate"].ndim == 2:
        frame = frame.join(table["estimate"].to_series().unstack(), rsuffix=" estimate")
    return frame.to_string(max_rows=_SHOWN_ROWS, max_cols=10)
