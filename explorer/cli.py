"""The `driftscope` command."""

import argparse
import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from tqdm import tqdm

from explorer import gallery, interrupts, samples
from explorer.batches.command import add_command as add_batch
from explorer.suggestions.command import add_command as add_suggest
from explorer.writing import WriteError, check_writable

if TYPE_CHECKING:
    from engines.results.snapshot import Snapshot
    from engines.run import Run

_STOPPING_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_YOUNG_OBJECTS = 200_000  # Between sweeps for cycles. Importing and tracing make many objects, and little garbage.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="driftscope", description="Infer a hidden continuous-time process from noisy data.")
    parser.add_argument("--version", action="version", version=version("driftscope"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser("run", help="fit a study and write its result")
    run.add_argument("study", metavar="STUDY", help="a study file, or the name of an example")
    run.add_argument("--out", required=True, type=Path, metavar="FILE", help="the netCDF file to write")
    run.add_argument("--method", metavar="KIND", help="in place of the study's method")
    run.add_argument("--seed", type=int, metavar="N", help="in place of the study's seed")
    run.add_argument("--device", choices=("auto", "cpu", "gpu"), help="in place of the study's device")
    run.set_defaults(command=_run)
    export = commands.add_parser("export", help="write a result's bands, plots, report, script or study")
    export.add_argument("result", type=Path, metavar="RESULT", help="a netCDF file that a run wrote")
    export.add_argument(
        "--out", required=True, type=Path, metavar="FILE", help="ending in .csv, .svg, .html, .py, .zip or .toml"
    )
    export.add_argument("--series", metavar="NAME", help="the series to plot; by default the first")
    export.set_defaults(command=_export)
    serve = commands.add_parser(
        "serve", help="serve the page", epilog="Any other option goes to `panel serve`.", allow_abbrev=False
    )
    serve.add_argument("--port", type=int, default=5006, help="by default %(default)s")
    serve.add_argument("--address", default="localhost", help="where to listen; by default this machine alone")
    serve.add_argument("--allow-websocket-origin", action="append", metavar="HOST[:PORT]", help="as visitors type it")
    serve.add_argument("--num-procs", type=_count, default=1, metavar="N", help="processes, each with its own pool")
    serve.add_argument("--workers", type=_count, metavar="N", help="the places in a pool; by default, by the cores")
    serve.add_argument("--no-show", action="store_true", help="do not open a browser")
    serve.set_defaults(command=_serve)
    add_suggest(commands)
    add_batch(commands)
    examples = commands.add_parser("examples", help="list or search the gallery")
    examples.add_argument("words", nargs="*", metavar="WORD", help="of a topic, paper, method or likelihood")
    examples.set_defaults(command=_examples)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, by default those of the process, and return its exit code."""
    if arguments is None:
        interrupts.end_at_once()
    options, further = (parser := _parser()).parse_known_args(arguments)
    if further and options.command is not _serve:
        parser.error(f"unrecognized arguments: {' '.join(further)}")
    options.further = further
    if arguments is None and options.command is _serve:
        _restart_with_malloc()
    if arguments is None and options.command is _run:
        _prepare_own_process()
    try:
        return int(options.command(options))
    except KeyboardInterrupt:
        return _fail("Interrupted.", interrupts.EXIT_CODE)


def _prepare_own_process() -> None:
    """Short cuts for `run` as a process of its own, which would be wrong within a caller's."""
    # xarray imports Dask wherever it is installed, only to ask whether an array is Dask's. That takes half a second.
    for name in ("dask", "distributed"):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # Otherwise Python sweeps every object several times as it exits.


def _fail(cause: object, code: int = 1) -> int:
    print(f"driftscope: {' '.join(str(cause).split())}", file=sys.stderr)
    return code


def _examples(options: argparse.Namespace) -> int:
    """One line for each example, which starts with its name. A group's heading starts with #."""
    query = " ".join(options.words)
    found = gallery.search(query)
    if not found:
        return _fail(f"No example matches {query!r}. Try fewer words, or none to list them all.")
    width = max(len(example.name) for example in found)
    for group, members in groupby(found, key=lambda example: example.group):
        print(f"# {group}")
        for example in members:
            print(f"{example.name:{width}}  {example.title} ({example.duration}): {example.line}")
    return 0


def _restart_with_malloc() -> None:
    """Python's own allocator holds a megabyte for any one object left in it, so a server would stay at its peak."""
    if sys.platform == "linux" and "PYTHONMALLOC" not in os.environ:
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"PYTHONMALLOC": "malloc"})


def _serve(options: argparse.Namespace) -> int:
    from engines.errors import InputError  # noqa: PLC0415 (JAX is slow to import)
    from explorer.serving import serve  # noqa: PLC0415 (JAX is slow to import)

    try:
        serve(options, options.further)
    except InputError as error:
        return _fail(error)
    return 0


def _export(options: argparse.Namespace) -> int:
    from engines.errors import InputError  # noqa: PLC0415 (JAX is slow to import)
    from explorer.exports.reading import load_fit  # noqa: PLC0415 (JAX is slow to import)
    from explorer.panels.reports.formats import export  # noqa: PLC0415 (JAX is slow to import)

    try:
        export(load_fit(options.result), options.out, series=options.series)
    except (InputError, WriteError) as error:
        return _fail(error)
    print(f"Wrote {options.out}")
    return 0


def _run(options: argparse.Namespace) -> int:
    from engines.errors import InputError  # noqa: PLC0415 (JAX is slow to import)
    from explorer.builders.study import Study  # noqa: PLC0415 (JAX is slow to import)
    from explorer.exports.carried import own_files, result_with  # noqa: PLC0415 (JAX is slow to import)
    from explorer.exports.summarising import summary  # noqa: PLC0415 (JAX is slow to import)
    from explorer.fitting import save  # noqa: PLC0415 (JAX is slow to import)

    path = options.study if os.path.isfile(options.study) else samples.study_files().get(options.study, options.study)
    try:
        study = Study.load(path, options.method)
        if options.seed is not None:
            study.seed = options.seed
        if options.device is not None:
            study.method.device = options.device
        inputs = [Path(path), *(Path(path).parent / name for each in study.data if (name := each.values()["file"]))]
        if options.out.is_dir() or options.out.resolve() in [each.resolve() for each in inputs]:
            raise InputError(f"Cannot write {options.out}: it is a folder, or one of the study's own files.")
        check_writable(options.out)
        run = study.run()
        files = own_files(study)
        with _noting_interrupts(run) as noted:
            snapshot = _follow(run, noted)
            was_interrupted = bool(noted)
            if was_interrupted and not snapshot.iteration and not snapshot.has_bands:
                raise KeyboardInterrupt  # An empty result must not take the place of an older one.
            _ignore_interrupts()
            result = result_with(snapshot, files)
            if was_interrupted:  # The status alone would not say so, if the fit had ended and its forecast had not.
                result.attrs["interrupted"] = 1
            save(result, options.out)
    except InputError as error:
        return _fail(error)
    except WriteError as error:
        if error.result is None or error.kept or snapshot.failure:
            return _fail(error)
        print(summary(error.result).text())
        return _fail(f"{error} No other folder would take it either, so its summary is printed above.")
    for warning in snapshot.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if was_interrupted:
        words = f"Interrupted at iteration {snapshot.iteration}; {options.out} holds the result so far."
        return _fail(words, interrupts.EXIT_CODE)
    if snapshot.failure:
        return _fail(snapshot.failure)
    print(summary(result).text(with_warnings=False), f"Wrote {options.out}", sep="\n\n")
    return 0


@contextmanager
def _noting_interrupts(run: "Run") -> Iterator[list[int]]:
    """The first Ctrl-C is only noted, and a second raises. Before the first step there is nothing to wait for."""
    noted: list[int] = []
    ending = interrupts.ending()

    def interrupt(number: int, frame: object) -> None:
        if ending and not run.latest.iteration:
            ending(number, frame)
        noted.append(number)
        if len(noted) > 1:
            raise KeyboardInterrupt

    handlers = {number: signal.signal(number, interrupt) for number in _STOPPING_SIGNALS}
    try:
        yield noted
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _ignore_interrupts() -> None:
    """For the moment that it takes to save a fit. `_noting_interrupts` puts the handlers back."""
    for number in _STOPPING_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _follow(run: "Run", noted: Sequence[int]) -> "Snapshot":
    """Run with a progress bar, to the end or to the first chunk after an interrupt has been `noted`."""
    layout = "{desc} |{bar:20}| {n_fmt} of at most {total_fmt} iterations, {elapsed}"
    bar = tqdm(total=run.method.iterations, desc=run.method.kind, bar_format=layout)
    with bar, suppress(KeyboardInterrupt):
        for snapshot in run:
            bar.total = snapshot.iteration if snapshot.is_finished else max(bar.total or 0, snapshot.iteration)
            bar.n = snapshot.iteration
            description = f"{run.method.kind} on {snapshot.device}, {snapshot.status}"
            bar.set_description_str(description, refresh=description != bar.desc)
            bar.update(0)
            if noted:
                break
    return run.stop()
