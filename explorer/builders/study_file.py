"""The study file: TOML text to builders, and back."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import tomli_w

from engines.analyses.registry import ANALYSES
from engines.errors import InputError, Where, within
from engines.inference.simulation import Simulation
from engines.model.parameters import Parameter
from engines.settings import FUNCTION_KEY, Settings, Spec, as_mapping, function_label, known_keys, setting
from explorer.builders.builder import Builder, from_table, of_kind
from explorer.data.observations import Source

FORMAT_VERSION = 1
QUANTITIES = Spec(
    "quantities",
    "Expressions to report with the fit. One of parameters gets an interval, and one of states gets a band.",
    default={},
)


def sections() -> tuple[str, ...]:
    """The tables that a study file may have, in the order that they are written."""
    return ("data", "simulate", "prior", "parameters", "likelihood", "quantities", "method", *ANALYSES)


@dataclass(frozen=True, kw_only=True)
class Preamble(Settings):
    """The keys at the top of a study file."""

    format_version: int = setting("integer", "The version of the study format.", FORMAT_VERSION, low=1)
    title: str = setting("text", "A name for the study.", "")  # type: ignore[misc]
    description: str = setting("text", "What it shows, in a few sentences.", "")
    seed: int = setting("integer", "The same study and seed give the same result.", 0, low=0, high=2**63 - 1)
    labels: dict[str, str] = setting("labels", "Axis labels, with units, for time, states and signals.", {})


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a study file, as dicts. Bad syntax raises `InputError`."""
    try:
        return tomllib.loads(text.removeprefix("\N{ZERO WIDTH NO-BREAK SPACE}"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"The study is not valid TOML: {error}.") from None


def parameter_builder(entry: Any) -> Builder:
    """A number is a fixed parameter, and a table a learned one."""
    return from_table(Parameter, entry if isinstance(entry, Mapping) else {"start": entry, "learn": False})


def _entries(document: Mapping[str, Any], key: str) -> list[Any]:
    entries = document.get(key, [])
    return list(entries) if isinstance(entries, list | tuple) else [entries]


def prior_place(index: int, count: int) -> Where:
    """The place of one of `count` components of a prior. A lone one has no number."""
    return ("prior", index) if count > 1 else ("prior",)


def read_document(document: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a `Study`'s parameters."""
    version = as_mapping(document).get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"This study has format {version}, from a newer Driftscope. Upgrade to open it.")
    known_keys(document, [*Preamble.specs(), *sections()])
    preamble = Preamble(**{key: value for key, value in document.items() if key not in sections()})
    values: dict[str, Any] = {key: getattr(preamble, key) for key in ("title", "description", "seed", "labels")}
    values |= {"data": [], "likelihoods": [], "parameters": {}}
    sources = _entries(document, "data") or [{}]
    for index, table in enumerate(sources):
        where = ("data", index) if len(sources) > 1 else ("data",)
        with within(*where):
            values["data"].append(from_table(Source, table))
    for index, table in enumerate(_entries(document, "likelihood")):
        with within("likelihood", index):
            values["likelihoods"].append(of_kind("likelihood", table))
    with within("parameters"):
        for name, entry in as_mapping(document.get("parameters", {})).items():
            with within(name):
                values["parameters"][name] = parameter_builder(entry)
    with within("quantities"):
        values["quantities"] = QUANTITIES.clean(document.get("quantities", {}))
    tables, priors = _entries(document, "prior") or [{"kind": "none"}], []
    for index, table in enumerate(tables):
        with within(*prior_place(index, len(tables))):
            priors.append(of_kind("prior", table))
    values |= {"prior": priors[0], "other_priors": priors[1:]}
    with within("method"):
        values["method"] = of_kind("method", document.get("method", {}))
    for section, settings in {"simulate": Simulation, **ANALYSES}.items():
        with within(section):
            values[section] = from_table(settings, document[section]) if section in document else None
    return values


def parameter_entry(builder: Builder) -> Any:
    """The inverse of `parameter_builder`."""
    table = builder.table()
    return table["start"] if table.keys() == {"start", "learn"} else table


def holds_function(value: Any) -> bool:
    """Whether there is a Python function anywhere in `value`."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(holds_function, value.values() if isinstance(value, Mapping) else value))
    return callable(value)


def write_document(document: Mapping[str, Any]) -> str:
    """TOML with one heading for each section, and anything deeper inline."""
    lines = []
    if holds_function(document):
        lines.append("# This study holds a Python function, so it cannot be reopened from this text.")
    lines += [f"{key} = {inline(value)}" for key, value in document.items() if key not in sections()]
    for section in (section for section in sections() if section in document):
        is_list = isinstance(document[section], list)
        for table in document[section] if is_list else [document[section]]:
            lines += ["", f"[[{section}]]" if is_list else f"[{section}]"]
            lines += [f"{_key(key)} = {inline(value)}" for key, value in table.items()]
    return "\n".join(lines).lstrip() + "\n"


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def inline(value: Any) -> str:
    """A value as TOML on one line."""
    if callable(value):
        return inline({FUNCTION_KEY: function_label(value)})
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(key)} = {inline(entry)}' for key, entry in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
