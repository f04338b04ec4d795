import base64
import random
import zlib

import pytest

from explorer import InputError, Study, examples
from explorer.exports import link


def test_every_example_travels_with_its_seed():
    for name in examples():
        study = Study.example(name)
        study.seed = 2**63 - 1
        assert link.unpack(link.pack(study.to_toml())).study.to_toml() == study.to_toml()


def test_an_address_keeps_other_keys_but_never_a_session():
    page = "https://host/class/apps?present=&study=old&bokeh-session-id=secret#top"
    assert link.address(page, "1.new") == "https://host/class/apps?present=&study=1.new"


def test_a_study_that_is_too_long_says_so():
    with pytest.raises(InputError, match="too long for a link"):
        link.pack(f'title = "{random.Random(0).randbytes(4000).hex()}"')


def packed(content):
    return "1." + base64.urlsafe_b64encode(zlib.compress(content)).decode()


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("2.abc", "from a newer Driftscope"),
        (packed(b" " * 10**7), "unpacks to more than 200,000"),
        (packed(b"[" * 10**5), "damaged"),
        (packed(b'{"study": 1, "uploads": []}'), "damaged"),
        (packed(b'{"study": "\\ud800", "uploads": []}'), "damaged"),
        (packed(b'{"study": "=", "uploads": []}'), "not valid TOML"),
        ("1.é", "damaged"),
    ],
    ids=range(7),
)
def test_refusals(value, cause):
    with pytest.raises(InputError, match=cause):
        link.unpack(value)


def test_a_link_that_is_cut_anywhere_is_refused():
    value = link.pack(Study.example("nile").to_toml())
    for length in range(len(value)):
        with pytest.raises(InputError, match="cut short"):
            link.unpack(value[:length])
