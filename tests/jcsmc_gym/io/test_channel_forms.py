"""Channel files as people save them. Where a message gives a next step, the tests take it."""

import re
import struct
import warnings
import zipfile
from itertools import count

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import eye_array

from jcsmc_gym import Channels, InputError, Scenario
from jcsmc_gym.io.channel_files import stored_scenario
from jcsmc_gym.physics.propagation import path_amplitude

pytestmark = pytest.mark.filterwarnings("error")

SCENARIO = Scenario()
DRAWN = Channels.draw(SCENARIO, 20)
U, C = DRAWN.uplink.T, DRAWN.cloud.T  # N×K×T and N×T
MATLAB = ["v5.mat", "v7.mat", "v73.mat"]
FORMATS = ["h.npz", *MATLAB]


def cells(items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def grid(uplink):
    """uplink{k, t}"""
    return cells([uplink[:, k, t] for k, t in np.ndindex(uplink.shape[1:])]).reshape(uplink.shape[1:])


def structs(**fields):
    array = np.empty(len(next(iter(fields.values()))), [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cells(items)
    return array


def slots(values):
    return list(np.moveaxis(values, -1, 0))


def users(uplink):
    return list(np.moveaxis(uplink, 1, 0))


def parts(values, axis=-1):
    return np.stack([values.real, values.imag], axis)


def write_hdf5(group, name, value, numbers):
    """As MATLAB's -v7.3 does."""
    if isinstance(value, np.ndarray) and value.dtype.hasobject and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        made = group.create_group(name)
        for field, each in value.items():
            write_hdf5(made, field, each, numbers)
        return made
    if isinstance(value, str):
        made = group.create_dataset(name, data=np.array([list(map(ord, value))], np.uint16).T)
        made.attrs["MATLAB_class"] = np.bytes_("char")
        return made
    value = np.ascontiguousarray(np.atleast_2d(value).T)
    if value.dtype.hasobject:
        store = group.file.require_group("#refs#")
        references = [write_hdf5(store, str(next(numbers)), each, numbers).ref for each in value.ravel()]
        value = np.array(references, h5py.ref_dtype).reshape(value.shape)
    elif value.dtype.kind == "c":
        value = value.view([("real", float), ("imag", float)])
    return group.create_dataset(name, data=value)


def structured(value):
    """NumPy's counterpart of a struct."""
    if not isinstance(value, dict):
        return np.asarray(value)
    fields = {name: structured(each) for name, each in value.items()}
    return np.array(tuple(fields.values()), [(name, each.dtype, each.shape) for name, each in fields.items()])


def save(path, **variables):
    if path.suffix == ".npz":
        np.savez(path, **{name: structured(value) for name, value in variables.items()})
    elif "73" in path.name:
        with h5py.File(path, "w", userblock_size=512) as file:
            numbers = count()
            for name, value in variables.items():
                write_hdf5(file, name, value, numbers)
    else:
        savemat(path, variables, do_compression="7" in path.name, format="4" if "4" in path.name else "5")
    return path


def check(channels, uplink=U, cloud=C):
    np.testing.assert_allclose(channels.uplink, uplink.T, rtol=1e-12, strict=True)
    np.testing.assert_allclose(channels.cloud, np.broadcast_to(cloud.T, channels.cloud.shape), rtol=1e-12)


def told(path, scenario=SCENARIO, **options):
    """The refusal, or else the warnings."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            Channels.load(scenario, path, **options)
        except InputError as error:
            return str(error)
    return " ".join(str(each.message) for each in said)


def advised(message):
    """The first option in a message, which must come with its flag."""
    keyword, value, flag = re.search(r'(\w+)=(?:True|"([^"]+)") \(--([\w-]+)', message).groups()
    assert flag == keyword.replace("_", "-")
    return {keyword: value or True}


def follow(path, scenario=SCENARIO, **options):
    for _ in range(3):
        if message := told(path, scenario, **options):
            options |= advised(message)
    return Channels.load(scenario, path, **options)


ARRAYS = {
    "case": {"UPLINK": U, "Cloud": C},
    "struct": {"ch": {"uplink": U, "cloud": C, "note": "text"}},
    "nested": {"a": {"b": {"Uplink": U}, "cloud": C}},
    "struct and setting": {"ch": {"uplink": U, "cloud": C}, "config": {"uplink": 1.0, "cloud": "on"}, "uplink": "x"},
    "re im": {"uplink_re": U.real, "uplink_im": U.imag, "cloud_real": C.real, "cloud_imag": C.imag},
    "camel": {"uplinkRe": U.real, "uplinkIm": U.imag, "re_cloud": C.real, "im_cloud": C.imag},
    "letters": {"uplink_I": U.real, "uplink_Q": U.imag, "cloud_r": C.real, "cloud_i": C.imag},
    "plain and imag": {"uplink": U.real, "uplink_imag": U.imag, "cloud": C, "cloud_im": C.imag},
    "part fields": {"uplink": {"re": U.real, "im": U.imag}, "cloud": {"real": C.real, "imag": C.imag}},
    "parts in a struct": {"ch": {"uplink_re": U.real, "uplink_im": U.imag, "cloud": C}},
    "last axis": {"uplink": parts(U.T), "cloud": parts(C.T)},
    "last axis of one": {"uplink": parts(U), "cloud": C},
}
CELLS = {
    "by slot": {"uplink": cells(slots(U)), "cloud": cells(slots(C))},
    "by user": {"uplink": cells(users(U)), "cloud": C},
    "by user, slots first": {"uplink": cells([each.T for each in users(U)]), "cloud": C.T},
    "by both": {"uplink": grid(U), "cloud": C},
    "in cells": {"uplink": cells([cells(users(each)) for each in slots(U)]), "cloud": C},
    "with parts": {"uplink": cells([parts(each) for each in slots(U)]), "cloud": cells([C.real, C.imag])},
    "of parts": {"uplink_re": cells(users(U.real)), "uplink_im": cells(users(U.imag)), "cloud": C},
    "structs by slot": {"ch": structs(uplink=slots(U), cloud=slots(C))},
    "structs by user": {"user": structs(uplink=users(U)), "cloud": C},
    "structs by user, with copies": {"user": structs(uplink=users(U), cloud=[C] * 3)},
    "structs by both": {"ch": structs(user=[structs(uplink=users(each)) for each in slots(U)], cloud=slots(C))},
    "of structs": {"ch": cells([{"uplink": u, "cloud": c} for u, c in zip(slots(U), slots(C), strict=True)])},
}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("form", ARRAYS)
def test_names_structs_and_parts(tmp_path, name, form):
    check(Channels.load(SCENARIO, save(tmp_path / name, **ARRAYS[form])))


@pytest.mark.parametrize("name", MATLAB)
@pytest.mark.parametrize("form", CELLS)
def test_cells_and_struct_arrays(tmp_path, name, form):
    check(Channels.load(SCENARIO, save(tmp_path / name, **CELLS[form])))


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"H": U, "g": C, "snr": 3.0}, "named uplink; the file has: H, g, snr"),
        ({"H_im": U.imag, "H_re": U.real, "s": {"g": C}}, "named uplink"),
        ({"UPLINK": U, "Uplink": 2 * U, "cloud": C}, "could be UPLINK or Uplink"),
        ({"uplink": U, "Uplink": 2 * U, "cloud": C}, "uplink is read, not Uplink"),
        ({"a": {"uplink": U, "cloud": C}, "b": {"uplink": 2 * U, "cloud": 2 * C}}, "could be a.uplink or b.uplink"),
        ({"a": {"uplink": U}, "b": {"cloud": C}}, "named cloud"),
        ({"uplink": U.transpose(0, 2, 1), "cloud": C}, "If it is NTK"),
        ({"uplink": parts(U.T, 0), "cloud": parts(C.T, 0)}, "If it is CTKN"),
        ({"uplink": U, "cloud": parts(C, 0)}, "could be CNT"),
    ],
)
def test_the_next_step_gives_the_right_values(tmp_path, name, variables, message):
    path = save(tmp_path / name, **variables)
    assert message in told(path)
    check(follow(path))


@pytest.mark.parametrize("name", FORMATS)
def test_names_are_options(tmp_path, name):
    path = save(tmp_path / name, a={"H": 2 * U, "cloud": 2 * C}, b={"H": U, "cloud": C}, G_re=C.real, G_im=C.imag)
    check(Channels.load(SCENARIO, path, uplink_name="b.H"))
    check(Channels.load(SCENARIO, path, uplink_name="A.h", cloud_name="g"), 2 * U)
    assert "could be a.H or b.H" in told(path, uplink_name="H")
    assert "named c.H" in told(path, uplink_name="c.H")


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("cloud", [C[:, 0], C[:, :1], parts(C[:, 0])])
def test_one_cloud_vector_serves_every_slot(tmp_path, name, cloud):
    check(Channels.load(SCENARIO, save(tmp_path / name, uplink=U, cloud=cloud)), cloud=C[:, 0])


def test_version_4(tmp_path):
    path = save(tmp_path / "v4.mat", uplink=U[..., 0], cloud=C[:, 0], layout="NK")
    check(Channels.load(SCENARIO, path), U[..., :1], C[:, 0])


def test_a_missing_cloud_channel_is_drawn_on_request(tmp_path):
    uplink = Channels.draw(SCENARIO, 2000).uplink
    np.save(tmp_path / "h.npy", uplink)
    assert stored_scenario(tmp_path / "h.npy") is None
    read = follow(tmp_path / "h.npy")
    np.testing.assert_array_equal(read.uplink, uplink)
    fading = read.cloud / path_amplitude(100)
    np.testing.assert_allclose(fading.T @ fading.conj() / 2000, np.eye(8), atol=0.1)
    assert abs(np.mean(fading**2)) < 0.03
    scaled = save(tmp_path / "h.npz", uplink=U / np.sqrt(SCENARIO.noise_w))
    check(follow(scaled), cloud=read.cloud[:20].T)
    assert "own cloud is not used" in told(save(tmp_path / "h.npz", uplink=U, cloud=C), draw_cloud=True)


@pytest.mark.parametrize("name", FORMATS)
def test_two_slots_or_users_against_two_parts(tmp_path, name):
    path = save(tmp_path / name, uplink=parts(U[..., 0]), cloud=parts(C[:, 0]))
    assert "could be NKT or NKC" in told(path)
    check(Channels.load(SCENARIO, path, layout="NKC"), U[..., :1], C[:, 0])
    with pytest.warns(UserWarning, match="purely real"):
        check(Channels.load(SCENARIO, path, layout="NKT"), parts(U[..., 0]) + 0j, parts(C[:, 0]))
    two = Scenario(n_users=2)
    path = save(tmp_path / name, uplink=parts(U[:, :2, 0].T), cloud=C[:, 0])
    assert "could be TNK or KNT or KNC" in told(path, two)
    check(Channels.load(two, path, layout="KNC"), U[:, :2, :1], C[:, 0])


@pytest.mark.parametrize("name", MATLAB)
@pytest.mark.parametrize(("split", "layout", "each"), [(slots, "NKT", "slot"), (users, "NTK", "user")])
def test_as_many_cells_as_users_and_slots(tmp_path, name, split, layout, each):
    path = save(tmp_path / name, uplink=cells(split(U[..., :3])), cloud=C[:, :3])
    assert f"{layout} (a cell or struct for each {each})" in told(path)
    check(Channels.load(SCENARIO, path, layout=layout), U[..., :3], C[:, :3])


def test_a_square_cloud_beside_cells_needs_its_own_layout(tmp_path):
    path = save(tmp_path / "v7.mat", uplink=cells(slots(U[..., :8])), cloud=C[:, :8].T)
    assert advised(told(path)) == {"layout": "NKT,TN"}
    check(follow(path), U[..., :8], C[:, :8])
    check(Channels.load(SCENARIO, path, layout="nkt,nt"), U[..., :8], C[:, :8].T)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("value", [{"x": 1.0}, "urban", '{"n_users": 2}', 7.0, np.ones((4, 4)), cells([1.0, "a"])])
def test_unrelated_variables_do_no_harm(tmp_path, name, value):
    others = dict.fromkeys(("layout", "weights", "format_version", "scenario", "angles_deg", "uplink_im"), value)
    for variables in ({"uplink": U, "cloud": C}, ARRAYS["struct"]):
        path = save(tmp_path / name, **others, **variables)
        check(read := Channels.load(SCENARIO, path))
        assert read.weights.tolist() == [1, 1, 1]
        assert stored_scenario(path) is None


def test_matlab_objects_and_other_members_do_no_harm(tmp_path):
    path = save(tmp_path / "v5.mat", sparse=eye_array(3).tocsc(), empty=np.zeros((0, 3)), **ARRAYS["struct"])
    # A string or a table has the opaque class, and no shape.
    opaque = struct.pack("<4I", 6, 8, 17, 0) + struct.pack("<HH4s", 1, 4, b"name") + struct.pack("<HH4s", 1, 4, b"MCOS")
    path.write_bytes(path.read_bytes() + struct.pack("<II", 14, len(opaque)) + opaque)
    check(Channels.load(SCENARIO, path))
    with zipfile.ZipFile(save(tmp_path / "h.npz", uplink=U, cloud=C), "a") as archive:
        archive.writestr("notes.txt", "Measured on the roof")
    check(Channels.load(SCENARIO, tmp_path / "h.npz"))


@pytest.mark.parametrize("distances_m", [(60,), (20, 60, 150), (1,)])
def test_each_scale_is_pointed_to_its_own_option(tmp_path, distances_m):
    scenario = Scenario(user_distance_m=distances_m)
    drawn = Channels.draw(scenario, 20)
    uplink, cloud, noise = drawn.uplink.T, drawn.cloud.T, np.sqrt(scenario.noise_w)
    for right, wrong, divisors in (
        ("path_loss", "noise_normalised", (path_amplitude(distances_m)[:, None], path_amplitude(100))),
        ("noise_normalised", "path_loss", (noise, noise)),
    ):
        path = save(tmp_path / "h.npz", uplink=uplink / divisors[0], cloud=cloud / divisors[1])
        assert wrong not in told(path, scenario)
        check(follow(path, scenario), uplink, cloud)
        assert advised(told(path, scenario, **{wrong: True})) == {right: True}
        path = save(tmp_path / "h.npz", uplink=uplink, cloud=cloud)
        assert f"leave out {right}=True" in told(path, scenario, **{right: True})


def test_one_link_on_another_scale_is_given_its_factor(tmp_path):
    message = told(save(tmp_path / "h.npz", uplink=U, cloud=C / path_amplitude(100)))
    assert "path_loss" not in message
    factor = float(re.search(r"only cloud .* multiply it by (\S+)", message)[1])
    assert factor == pytest.approx(path_amplitude(100), rel=1e-5)


def test_gains_far_below_the_path_gain_are_given_their_distance(tmp_path):
    path = save(tmp_path / "h.npz", uplink=U / 1000, cloud=C)
    distance_m = float(re.search(r"-60 dB .* user_distance_m to (\d+)", told(path))[1])
    assert distance_m == pytest.approx(6000, rel=0.05)
    check(Channels.load(Scenario(user_distance_m=distance_m), path), U / 1000)


def test_path_loss_says_which_distance_it_takes_from_a_range(tmp_path):
    path = save(tmp_path / "h.npz", uplink=U / path_amplitude(60), cloud=C / path_amplitude(100))
    with pytest.warns(UserWarning, match="that of 60 m"):
        check(Channels.load(Scenario(user_distance_range_m=(30, 90)), path, path_loss=True))


@pytest.mark.parametrize("uplink", [U.real, abs(U), abs(U) + 0j])
def test_purely_real_values_draw_a_warning(tmp_path, uplink):
    assert re.search("uplink is purely real.* uplink_im", told(save(tmp_path / "h.npz", uplink=uplink, cloud=C)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path_loss": True, "noise_normalised": True}, "only one of path_loss.*--noise-normalised"),
        ({"draw_cloud": True, "cloud_name": "g"}, "only one of cloud_name.*--draw-cloud"),
        ({"layout": "NNT"}, "layout: expected the axes"),
        ({"layout": "TKN"}, 'does not fit .* as TKN.*layout="NKT"'),
    ],
)
def test_options_that_cannot_hold_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        Channels.load(SCENARIO, save(tmp_path / "h.npz", uplink=U, cloud=C), **options)


@pytest.mark.parametrize("name", MATLAB)
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"uplink": cells([U[:, 0], U[:, 1], U[:, 2, :5]])}, r"cell 3 has shape \(8, 5\)"),
        ({"uplink": cells([U[:, 0], U[:, 1], np.zeros((0, 0))])}, "empty cell"),
        ({"uplink": cells([U[:, 0], U[:, 1], "text"])}, "expected an array of numbers"),
        ({"uplink_re": U.real, "uplink_im": U.imag[..., :5]}, "save both parts alike"),
        ({"uplink": U * 1e20}, "at most 1e9; save"),
    ],
)
def test_uneven_contents_are_refused(tmp_path, name, variables, message):
    with pytest.raises(InputError, match=message):
        Channels.load(SCENARIO, save(tmp_path / name, cloud=C, **variables))


def test_pickles_are_refused_with_a_way_to_save(tmp_path):
    np.save(tmp_path / "h.npy", {"uplink": U, "cloud": C})
    np.savez(tmp_path / "h.npz", ch={"uplink": U, "cloud": C})
    for name in ("h.npy", "h.npz"):
        assert re.search(r"pickled.*np\.savez", told(tmp_path / name))


def test_sizes_are_checked_inside_structs_and_cells(tmp_path):
    with (tmp_path / "h.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 3, 8)})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        one = file.create_dataset("#refs#/a", (10**6, 8), float, chunks=(10, 8))  # within the limit, but for 100 cells
        file["ch/uplink"] = np.array([one.ref] * 100, h5py.ref_dtype)
    data = save(tmp_path / "v5.mat", ch={"uplink": cells(slots(U))}).read_bytes()
    for n_cells in (6 * 10**6, 10**9):
        declared = data.replace(struct.pack("<4I", 5, 8, 1, 20), struct.pack("<4I", 5, 8, 1, n_cells))
        (tmp_path / f"{n_cells}.mat").write_bytes(declared)
    for name in ("h.npy", "v73.mat", f"{6 * 10**6}.mat", f"{10**9}.mat"):
        assert "past the limit" in told(tmp_path / name)


def test_hdf5_links_and_loops_are_not_followed(tmp_path):
    other = save(tmp_path / "other73.mat", uplink=U)
    with h5py.File(save(tmp_path / "v73.mat", ch={"cloud": C}), "a") as file:
        file["ch/uplink"] = h5py.ExternalLink(str(other), "uplink")
        file["ch/again"] = file["ch"]
        loop = file.create_dataset("loop", (1,), h5py.ref_dtype)
        loop[0] = loop.ref
    assert "stored in the file itself" in told(tmp_path / "v73.mat", uplink_name="ch.uplink")
    assert "expected an array of numbers" in told(tmp_path / "v73.mat", uplink_name="loop")
