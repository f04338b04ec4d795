"""Whatever is given as a study, it round-trips and can be checked, or it is refused with an `InputError`."""

import copy
import datetime
import math
import random
import tomllib

import pytest

from engines.analyses.registry import ANALYSES
from engines.errors import InputError
from explorer import Study
from explorer.builders.builder import KINDS
from explorer.builders.study_file import sections
from explorer.data.observations import Source
from explorer.samples import study_files

NUMBERS = [0, 1, -1, 2, 3, 0.5, -0.0, 1900, 1e-320, 1e308, -1e308, 2**63, 10**400, math.inf, -math.inf, math.nan]
TEXTS = ["", " ", "x", "t", "sigma", "tau", "year", "a[]", "1/0", "exp(", "x^x", "log(-1)", "inf", "name", "nile.csv"]
TEXTS += [
    "Normal(0, 1)",
    "2020-01-01",
    "\x00",
    "\x7f",
    "a\nb",
    "a\r\nb",
    '"""',
    "\\",
    "é\u2028",
    "\ud800",
    "../a",
    "a.b",
]
OTHERS = [
    True,
    False,
    None,
    datetime.date(2020, 1, 1),
    datetime.datetime(1, 1, 1, tzinfo=datetime.UTC),
    datetime.time(1),
]
SETTINGS = [Source, *ANALYSES.values(), *(each for kinds in KINDS.values() for each in kinds.values())]
KEYS = sorted({*sections(), "start", "range", "learn", *(key for each in SETTINGS for key in each.specs())})
# Simulation compiles, so these have files of data.
SOURCES = [
    study_files()[name].read_text("utf-8") for name in ("nile", "coal", "lynx_hare", "nile_forecast", "nile_nuts")
]


def value(generator, depth=2):
    draw, size = generator.random(), generator.randrange(4)
    if depth and draw < 0.2:
        return [value(generator, depth - 1) for _ in range(size)]
    if depth and draw < 0.3:
        return {generator.choice(generator.choice([KEYS, TEXTS])): value(generator, depth - 1) for _ in range(size)}
    return generator.choice(generator.choice([NUMBERS, NUMBERS, TEXTS, TEXTS, OTHERS]))


def places(tree):
    for key, entry in tree.items() if isinstance(tree, dict) else enumerate(tree) if isinstance(tree, list) else ():
        yield tree, key
        yield from places(entry)


def fitting_value(generator, spec):
    """Of the right form, more often than not, so that it gets past the first checks."""
    pools = {"integer": NUMBERS, "number": NUMBERS, "boolean": [True, False], "text": TEXTS, "column": TEXTS}
    if pool := spec.choices or pools.get(spec.form):
        return generator.choice(pool)
    return copy.deepcopy(spec.example) if spec.example and generator.random() < 0.5 else value(generator)


def table_of(generator, settings):
    specs = settings.specs()
    table = {key: copy.deepcopy(spec.example) for key, spec in specs.items() if spec.required}
    keys = generator.sample(list(specs), min(len(specs), generator.randrange(3)))
    return table | {key: fitting_value(generator, specs[key]) for key in keys}


def mutated_document(generator):
    document = tomllib.loads(generator.choice(SOURCES))
    (owner, key), draw = generator.choice(list(places(document))), generator.random()
    if draw < 0.2:
        section = generator.choice(list(KINDS))
        kind = generator.choice(list(KINDS[section]))
        document[section] = table_of(generator, KINDS[section][kind]) | {"kind": kind}
    elif draw < 0.3:
        section = generator.choice(list(ANALYSES))
        document[section] = table_of(generator, ANALYSES[section])
    elif draw < 0.45:
        document["data"] |= table_of(generator, Source)
    elif draw < 0.5:
        del owner[key]
    elif draw < 0.6 and isinstance(owner, dict):
        owner[generator.choice(generator.choice([KEYS, TEXTS]))] = owner.pop(key)
    elif draw < 0.85 and not isinstance(owner[key], dict | list):
        owner[key] = generator.choice(TEXTS if isinstance(owner[key], str) else NUMBERS)
    else:
        owner[key] = value(generator)
    return document


def random_document(generator):
    return {
        generator.choice([*sections(), "title", "seed"]): value(generator, 3) for _ in range(generator.randrange(3))
    }


def mutated_text(generator):
    text = generator.choice(SOURCES)
    start = generator.randrange(text.index("[data]"), len(text))
    piece = generator.choice([*"[]{}=,.\"'#\n-e0", "", "inf", "nan", "[" * 2000, "9" * 5000, text[start // 2 : start]])
    return text[:start] + piece + text[start + generator.randrange(4) :]


def outcome(given):
    try:
        study = Study.from_toml(given) if isinstance(given, str) else Study.from_dict(given)
    except InputError:
        return "refused"
    text = study.to_toml()
    again = Study.from_toml(text)
    assert again.to_dict() == study.to_dict()
    assert again.to_toml() == text
    try:
        study.check()
    except InputError:
        return "read"
    return "sound"


@pytest.mark.parametrize(("make", "count"), [(mutated_document, 400), (random_document, 200), (mutated_text, 200)])
@pytest.mark.long
def test_any_study_round_trips_and_can_be_checked_or_is_refused(make, count):
    found = set()
    for seed in range(count):
        given = make(random.Random(seed))
        try:
            found.add(outcome(given))
        except Exception as error:
            error.add_note(f"With seed {seed}: {given!a}")
            raise
    assert found >= {"refused", "read"} and ("sound" in found or make is random_document)
