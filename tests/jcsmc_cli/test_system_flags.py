"""The flag --system."""

import own_extensions
import pytest

from jcsmc_cli.systems import load_systems
from jcsmc_gym import InputError


def test_a_system_has_a_label_and_any_changes():
    systems = load_systems(["NOMA", "K=2:weights=[1,2],queue.arrival_mbps=90,Tilt.spread=0.25"])
    assert systems == {"NOMA": {}, "K=2": {"weights": ["1", "2"], "queue.arrival_mbps": "90", "tilt.spread": 0.25}}


def test_a_system_names_its_extensions_as_the_flag_extension_does():
    file = own_extensions.__file__
    systems = load_systems([f"both:extensions={file}:Tilt:spread=0.25,extensions={file}:Halved", "off:extensions=none"])
    assert [ref.label for ref in systems["both"]["extensions"]] == ["Tilt(spread=0.25, links_slots=False)", "Halved"]
    assert systems["off"]["extensions"] == ()


@pytest.mark.parametrize("texts", [["access=fdma"], ["FDMA:fdma"], ["A", "A"]])
def test_a_text_that_would_change_nothing_is_refused(texts):
    with pytest.raises(InputError, match="--system"):
        load_systems(texts)
