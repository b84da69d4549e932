import contextlib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import carma_abm as carma
from carma_abm.scenario import sections
from carma_abm.scenario.load import preset_text

TEXT = 'commuters = 900\n[time]\nfirst = "6:00"\nlast = 08:30:00\n[[types]]\nname = "Café"\ndesired_arrival = "8 AM"\n'


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("load") / "scenario.toml"

    def write_and_load(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return carma.load_scenario(path)

    return write_and_load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end(load, encoding, line_end):
    scenario = load(TEXT.replace("\n", line_end).replace(" = ", "\u00a0= ").encode(encoding))
    assert (scenario.types[0].name, scenario.types[0].desired_arrival) == ("Café", 480)
    assert (scenario.time.first, scenario.time.last) == (360, 510)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[[types]]\ndesired_arrival = 8.30", "desired_arrival: 8.30 could be a clock time"),
        ("[penalties]\nqueue = 6,4", "line 2.*decimal point"),
        ("[[types]]\nname = “all”", "straight quotes"),
        ("[types]\nname = 'a'", r"\[\[types\]\]"),
        ("format = 99", "format 99 is newer"),
        ("commuters = 5\npopulation = 'a.csv'", "takes the place of commuters"),
        ("#" * 3_000_000, "over the limit of 2 MiB"),
    ],
    ids=range(7),
)
def test_errors_name_the_file_and_the_cause(load, text, said):
    with pytest.raises(carma.InputError, match=f"scenario.toml: .*{said}"):
        load(text)


@pytest.mark.parametrize("name", carma.presets())
def test_a_preset_survives_being_printed_and_resolved(load, name):
    scenario = carma.load_scenario(name)
    assert load(preset_text(name)) == scenario
    assert load(scenario.to_toml()).to_dict() == scenario.to_dict()


TABLES = (carma.Scenario, sections.Time, sections.Karma, sections.Redistribution, sections.CommuterType)
KEYS = st.sampled_from(["population", "format", "day", *(key for table in TABLES for key in table.model_fields)])
SCALARS = (
    st.booleans() | st.integers(-5, 300) | st.floats() | st.sampled_from(["none", "weights", "v-shaped", "7:30", ""])
)
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3))


@given(st.dictionaries(KEYS, VALUES, max_size=3).map(tomli_w.dumps) | st.binary(max_size=60))
def test_any_file_gives_a_scenario_or_a_clear_error(load, content):
    try:
        assert load(content).departures
    except carma.InputError as error:
        assert "scenario.toml" in str(error)


@given(st.lists(KEYS | st.just("0"), min_size=1, max_size=3).map(".".join), VALUES)
def test_any_override_gives_a_scenario_or_a_clear_error(key, value):
    with contextlib.suppress(carma.InputError):
        assert carma.load_scenario("carma-plus", {key: value}).departures
