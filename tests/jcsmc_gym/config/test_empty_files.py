"""A config file that holds nothing is refused, and never read as the defaults."""

import pytest

import agents
from jcsmc_gym import Family, InputError, Scenario


@pytest.mark.parametrize("kind", [Scenario, Family, agents.TrainConfig])
@pytest.mark.parametrize("suffix", [".toml", ".yaml", ".json"])
@pytest.mark.parametrize("text", ["", " \r\n\t\n", "# n_users = 4\r\n  # more\n", "\ufeff"], ids=ascii)
def test_an_empty_file_is_refused(tmp_path, kind, suffix, text):
    path = tmp_path / f"config{suffix}"
    path.write_bytes(text.encode())
    with pytest.raises(InputError, match="the file is empty"):
        kind.load(path)


def test_a_setting_among_comments_is_read(tmp_path):
    (tmp_path / "config.toml").write_text("# a comment\nn_users = 4  # another\n")
    assert Scenario.load(tmp_path / "config.toml") == Scenario(n_users=4)


@pytest.mark.parametrize("suffix", [".yaml", ".json"])
def test_an_explicit_empty_mapping_gives_the_defaults(tmp_path, suffix):
    (tmp_path / f"config{suffix}").write_text("{}")
    assert Scenario.load(tmp_path / f"config{suffix}") == Scenario()
