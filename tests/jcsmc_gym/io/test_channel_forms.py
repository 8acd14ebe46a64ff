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
U = DRAWN.uplink.T  # antennas × users × slots
C = DRAWN.cloud.T  # antennas × slots
MATLAB = ["v5.mat", "v7.mat", "v73.mat"]
FORMATS = ["h.npz", *MATLAB]


def cells(items):
    """A cell array with these items."""
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def cell_grid(uplink):
    """A cell for each user and slot, which MATLAB reads as uplink{k, t}."""
    grid_shape = uplink.shape[1:]
    vectors = [uplink[:, user, slot] for user, slot in np.ndindex(grid_shape)]
    return cells(vectors).reshape(grid_shape)


def structs(**fields):
    """A struct array. Each field is given as a list, with one item for each struct."""
    n_structs = len(next(iter(fields.values())))
    array = np.empty(n_structs, [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cells(items)
    return array


def by_slot(values):
    return list(np.moveaxis(values, -1, 0))


def by_user(uplink):
    return list(np.moveaxis(uplink, 1, 0))


def with_parts(values, axis=-1):
    """The real and the imaginary parts, on a new axis."""
    return np.stack([values.real, values.imag], axis)


def write_hdf5(group, name, value, cell_numbers):
    """Write a variable as MATLAB's -v7.3 does. `cell_numbers` yields a new name for each cell in the file."""
    is_struct_array = isinstance(value, np.ndarray) and value.dtype.hasobject and value.dtype.names
    if is_struct_array:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        struct_group = group.create_group(name)
        for field, field_value in value.items():
            write_hdf5(struct_group, field, field_value, cell_numbers)
        return struct_group

    if isinstance(value, str):
        codes = np.array([ord(character) for character in value], np.uint16)
        text = group.create_dataset(name, data=codes[:, None])
        text.attrs["MATLAB_class"] = np.bytes_("char")
        return text

    array = np.ascontiguousarray(np.atleast_2d(value).T)
    if array.dtype.hasobject:
        store = group.file.require_group("#refs#")
        references = []
        for item in array.ravel():
            cell = write_hdf5(store, str(next(cell_numbers)), item, cell_numbers)
            references.append(cell.ref)
        array = np.array(references, h5py.ref_dtype).reshape(array.shape)
    elif array.dtype.kind == "c":
        array = array.view([("real", float), ("imag", float)])
    return group.create_dataset(name, data=array)


def structured(value):
    """The value as an array. A dictionary becomes a structured array, which is NumPy's counterpart of a struct."""
    if not isinstance(value, dict):
        return np.asarray(value)
    fields = {name: structured(each) for name, each in value.items()}
    dtype = [(name, field.dtype, field.shape) for name, field in fields.items()]
    return np.array(tuple(fields.values()), dtype)


def save(path, **variables):
    """Write a .npz, or a .mat of the version that its name gives."""
    if path.suffix == ".npz":
        np.savez(path, **{name: structured(value) for name, value in variables.items()})
    elif "73" in path.name:
        with h5py.File(path, "w", userblock_size=512) as file:
            cell_numbers = count()
            for name, value in variables.items():
                write_hdf5(file, name, value, cell_numbers)
    elif "4" in path.name:
        savemat(path, variables, format="4")
    else:
        savemat(path, variables, do_compression="7" in path.name)
    return path


def assert_links(channels, uplink=U, cloud=C):
    """Compare channels with arrays that have the antennas first. One cloud vector stands for every slot."""
    expected_cloud = np.broadcast_to(cloud.T, channels.cloud.shape)
    np.testing.assert_allclose(channels.uplink, uplink.T, rtol=1e-12, strict=True)
    np.testing.assert_allclose(channels.cloud, expected_cloud, rtol=1e-12)


def complaint(path, scenario=SCENARIO, **options):
    """The error that loading a file raises, or else the warnings that it gives."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            Channels.load(scenario, path, **options)
        except InputError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def advised_option(message):
    """The first option in a message, as a keyword argument. The message must also give its flag."""
    match = re.search(r'(?P<keyword>\w+)=(?:True|"(?P<text>[^"]+)") \(--(?P<flag>[\w-]+)', message)
    keyword = match["keyword"]
    assert match["flag"] == keyword.replace("_", "-")
    if match["text"] is None:
        return {keyword: True}
    return {keyword: match["text"]}


def load_as_advised(path, scenario=SCENARIO):
    """Load a file with the options that up to three messages advise, one after the other."""
    options = {}
    for _ in range(3):
        message = complaint(path, scenario, **options)
        if not message:
            break
        options |= advised_option(message)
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
    "last axis": {"uplink": with_parts(U.T), "cloud": with_parts(C.T)},
    "last axis of one": {"uplink": with_parts(U), "cloud": C},
}
USER_STRUCTS_BY_SLOT = [structs(uplink=by_user(uplink)) for uplink in by_slot(U)]
SLOT_STRUCTS = [{"uplink": uplink, "cloud": cloud} for uplink, cloud in zip(by_slot(U), by_slot(C), strict=True)]
CELLS = {
    "by slot": {"uplink": cells(by_slot(U)), "cloud": cells(by_slot(C))},
    "by user": {"uplink": cells(by_user(U)), "cloud": C},
    "by user, slots first": {"uplink": cells([each.T for each in by_user(U)]), "cloud": C.T},
    "by both": {"uplink": cell_grid(U), "cloud": C},
    "in cells": {"uplink": cells([cells(by_user(each)) for each in by_slot(U)]), "cloud": C},
    "with parts": {"uplink": cells([with_parts(each) for each in by_slot(U)]), "cloud": cells([C.real, C.imag])},
    "of parts": {"uplink_re": cells(by_user(U.real)), "uplink_im": cells(by_user(U.imag)), "cloud": C},
    "structs by slot": {"ch": structs(uplink=by_slot(U), cloud=by_slot(C))},
    "structs by user": {"user": structs(uplink=by_user(U)), "cloud": C},
    "structs by user, with copies": {"user": structs(uplink=by_user(U), cloud=[C] * 3)},
    "structs by both": {"ch": structs(user=USER_STRUCTS_BY_SLOT, cloud=by_slot(C))},
    "of structs": {"ch": cells(SLOT_STRUCTS)},
}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("form", ARRAYS)
def test_other_names_structs_and_separate_parts_are_read(tmp_path, name, form):
    path = save(tmp_path / name, **ARRAYS[form])
    assert_links(Channels.load(SCENARIO, path))


@pytest.mark.parametrize("name", MATLAB)
@pytest.mark.parametrize("form", CELLS)
def test_cells_and_struct_arrays_are_read(tmp_path, name, form):
    path = save(tmp_path / name, **CELLS[form])
    assert_links(Channels.load(SCENARIO, path))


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
        ({"uplink": with_parts(U.T, 0), "cloud": with_parts(C.T, 0)}, "If it is CTKN"),
        ({"uplink": U, "cloud": with_parts(C, 0)}, "could be CNT"),
    ],
)
def test_the_next_step_gives_the_right_values(tmp_path, name, variables, message):
    path = save(tmp_path / name, **variables)
    assert message in complaint(path)
    assert_links(load_as_advised(path))


@pytest.fixture(params=FORMATS)
def file_with_two_sets(request, tmp_path):
    """A file with channels in the structs a and b, and a cloud channel beside them whose parts are saved apart."""
    doubled = {"H": 2 * U, "cloud": 2 * C}
    plain = {"H": U, "cloud": C}
    return save(tmp_path / request.param, a=doubled, b=plain, G_re=C.real, G_im=C.imag)


def test_the_cloud_channel_comes_from_the_struct_of_the_named_uplink(file_with_two_sets):
    assert_links(Channels.load(SCENARIO, file_with_two_sets, uplink_name="b.H"))


def test_both_links_can_be_named_in_any_letter_case(file_with_two_sets):
    read = Channels.load(SCENARIO, file_with_two_sets, uplink_name="A.h", cloud_name="g")
    assert_links(read, uplink=2 * U)


def test_a_name_that_two_structs_have_is_refused(file_with_two_sets):
    assert "could be a.H or b.H" in complaint(file_with_two_sets, uplink_name="H")


def test_a_name_that_the_file_lacks_is_refused(file_with_two_sets):
    assert "named c.H" in complaint(file_with_two_sets, uplink_name="c.H")


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("cloud", [C[:, 0], C[:, :1], with_parts(C[:, 0])])
def test_one_cloud_vector_serves_every_slot(tmp_path, name, cloud):
    path = save(tmp_path / name, uplink=U, cloud=cloud)
    assert_links(Channels.load(SCENARIO, path), cloud=C[:, 0])


def test_a_file_of_version_4_is_read(tmp_path):
    path = save(tmp_path / "v4.mat", uplink=U[..., 0], cloud=C[:, 0], layout="NK")
    assert_links(Channels.load(SCENARIO, path), U[..., :1], C[:, 0])


@pytest.fixture(scope="module")
def uplink_file(tmp_path_factory):
    """A file with 2,000 slots of the uplink and nothing else."""
    path = tmp_path_factory.mktemp("uplink") / "h.npy"
    np.save(path, Channels.draw(SCENARIO, 2000).uplink)
    return path


def test_a_single_array_has_no_stored_scenario(uplink_file):
    assert stored_scenario(uplink_file) is None


def test_a_single_array_is_read_as_the_uplink(uplink_file):
    np.testing.assert_array_equal(load_as_advised(uplink_file).uplink, np.load(uplink_file))


def test_a_drawn_cloud_channel_has_rayleigh_fading(uplink_file):
    fading = load_as_advised(uplink_file).cloud / path_amplitude(100)
    covariance = fading.T @ fading.conj() / len(fading)
    pseudo_variance = np.mean(fading**2)  # 0 if all phases are equally likely
    np.testing.assert_allclose(covariance, np.eye(8), atol=0.1)
    assert abs(pseudo_variance) < 0.03


def test_a_drawn_cloud_channel_does_not_depend_on_the_files_length_or_scale(tmp_path, uplink_file):
    first_slots = load_as_advised(uplink_file)[:20]
    short_and_scaled = save(tmp_path / "h.npz", uplink=U / np.sqrt(SCENARIO.noise_w))
    assert_links(load_as_advised(short_and_scaled), cloud=first_slots.cloud.T)


def test_drawing_a_cloud_channel_in_place_of_the_files_own_draws_a_warning(tmp_path):
    path = save(tmp_path / "h.npz", uplink=U, cloud=C)
    assert "own cloud is not used" in complaint(path, draw_cloud=True)


@pytest.fixture(params=FORMATS)
def two_slots_or_parts(request, tmp_path):
    """A file of one slot, whose last axis holds the real and imaginary parts but might as well hold two slots."""
    return save(tmp_path / request.param, uplink=with_parts(U[..., 0]), cloud=with_parts(C[:, 0]))


def test_a_last_axis_of_length_two_is_ambiguous(two_slots_or_parts):
    assert "could be NKT or NKC" in complaint(two_slots_or_parts)


def test_a_last_axis_of_length_two_can_be_read_as_parts(two_slots_or_parts):
    assert_links(Channels.load(SCENARIO, two_slots_or_parts, layout="NKC"), U[..., :1], C[:, 0])


def test_a_last_axis_of_length_two_can_be_read_as_slots_with_a_warning(two_slots_or_parts):
    with pytest.warns(UserWarning, match="purely real"):
        read = Channels.load(SCENARIO, two_slots_or_parts, layout="NKT")
    assert_links(read, with_parts(U[..., 0]).astype(complex), with_parts(C[:, 0]))


@pytest.mark.parametrize("name", FORMATS)
def test_two_users_with_two_parts_need_the_layout(tmp_path, name):
    scenario = Scenario(n_users=2)
    path = save(tmp_path / name, uplink=with_parts(U[:, :2, 0].T), cloud=C[:, 0])
    assert "could be TNK or KNT or KNC" in complaint(path, scenario)
    assert_links(Channels.load(scenario, path, layout="KNC"), U[:, :2, :1], C[:, 0])


@pytest.mark.parametrize("name", MATLAB)
@pytest.mark.parametrize(("split", "layout", "each"), [(by_slot, "NKT", "slot"), (by_user, "NTK", "user")])
def test_as_many_cells_as_users_and_slots_need_the_layout(tmp_path, name, split, layout, each):
    uplink = U[..., :3]
    cloud = C[:, :3]
    path = save(tmp_path / name, uplink=cells(split(uplink)), cloud=cloud)
    assert f"{layout} (a cell or struct for each {each})" in complaint(path)
    assert_links(Channels.load(SCENARIO, path, layout=layout), uplink, cloud)


@pytest.fixture
def square_cloud_file(tmp_path):
    """A file of as many slots as antennas, with a cell for each slot's uplink and a row for each slot's cloud."""
    return save(tmp_path / "v7.mat", uplink=cells(by_slot(U[..., :8])), cloud=C[:, :8].T)


def test_a_square_cloud_beside_cells_needs_its_own_layout(square_cloud_file):
    assert advised_option(complaint(square_cloud_file)) == {"layout": "NKT,TN"}
    assert_links(load_as_advised(square_cloud_file), U[..., :8], C[:, :8])


def test_a_square_cloud_can_be_read_the_other_way(square_cloud_file):
    assert_links(Channels.load(SCENARIO, square_cloud_file, layout="nkt,nt"), U[..., :8], C[:, :8].T)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("links", [{"uplink": U, "cloud": C}, ARRAYS["struct"]], ids=["plain", "struct"])
@pytest.mark.parametrize("value", [{"x": 1.0}, "urban", '{"n_users": 2}', 7.0, np.ones((4, 4)), cells([1.0, "a"])])
def test_unrelated_variables_do_no_harm(tmp_path, name, links, value):
    names_that_we_use = ("layout", "weights", "format_version", "scenario", "angles_deg", "uplink_im")
    unrelated = dict.fromkeys(names_that_we_use, value)
    path = save(tmp_path / name, **unrelated, **links)
    read = Channels.load(SCENARIO, path)
    assert_links(read)
    assert read.weights.tolist() == [1, 1, 1]
    assert stored_scenario(path) is None


def matlab_object():
    """The bytes of a variable such as a string or a table, which has the opaque class 17 and no shape."""
    flags = struct.pack("<4I", 6, 8, 17, 0)
    name = struct.pack("<HH4s", 1, 4, b"name")
    type_system = struct.pack("<HH4s", 1, 4, b"MCOS")
    data = flags + name + type_system
    matrix_tag = struct.pack("<II", 14, len(data))
    return matrix_tag + data


def test_matlabs_objects_and_sparse_or_empty_arrays_do_no_harm(tmp_path):
    path = save(tmp_path / "v5.mat", sparse=eye_array(3).tocsc(), empty=np.zeros((0, 3)), **ARRAYS["struct"])
    path.write_bytes(path.read_bytes() + matlab_object())
    assert_links(Channels.load(SCENARIO, path))


def test_other_members_of_an_archive_do_no_harm(tmp_path):
    path = save(tmp_path / "h.npz", uplink=U, cloud=C)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "Measured on the roof")
    assert_links(Channels.load(SCENARIO, path))


OTHER_SCALING = {"path_loss": "noise_normalised", "noise_normalised": "path_loss"}


@pytest.fixture(params=[(60,), (20, 60, 150), (1,)], ids=str)
def scenario(request):
    """Scenarios with several distances of the users."""
    return Scenario(user_distance_m=request.param)


def save_for_option(path, scenario, scaling):
    """Save 20 slots of the scenario in the scale that this option undoes."""
    drawn = Channels.draw(scenario, 20)
    if scaling == "path_loss":
        uplink = drawn.uplink.T / path_amplitude(scenario.user_distance_m)[:, None]
        cloud = drawn.cloud.T / path_amplitude(scenario.cloud_distance_m)
    else:
        uplink = drawn.uplink.T / np.sqrt(scenario.noise_w)
        cloud = drawn.cloud.T / np.sqrt(scenario.noise_w)
    return save(path, uplink=uplink, cloud=cloud)


@pytest.mark.parametrize("scaling", OTHER_SCALING)
def test_each_scale_is_pointed_to_its_own_option(tmp_path, scenario, scaling):
    path = save_for_option(tmp_path / "h.npz", scenario, scaling)
    drawn = Channels.draw(scenario, 20)
    assert OTHER_SCALING[scaling] not in complaint(path, scenario)
    assert_links(load_as_advised(path, scenario), drawn.uplink.T, drawn.cloud.T)


@pytest.mark.parametrize("scaling", OTHER_SCALING)
def test_the_wrong_scaling_is_pointed_to_the_right_one(tmp_path, scenario, scaling):
    path = save_for_option(tmp_path / "h.npz", scenario, scaling)
    wrong_option = {OTHER_SCALING[scaling]: True}
    message = complaint(path, scenario, **wrong_option)
    assert advised_option(message) == {scaling: True}


@pytest.mark.parametrize("scaling", OTHER_SCALING)
def test_a_needless_scaling_is_to_be_left_out(tmp_path, scenario, scaling):
    drawn = Channels.draw(scenario, 20)
    path = save(tmp_path / "h.npz", uplink=drawn.uplink.T, cloud=drawn.cloud.T)
    assert f"leave out {scaling}=True" in complaint(path, scenario, **{scaling: True})


def test_one_link_on_another_scale_is_given_its_factor(tmp_path):
    path = save(tmp_path / "h.npz", uplink=U, cloud=C / path_amplitude(100))
    message = complaint(path)
    assert "path_loss" not in message
    advice = re.search(r"only cloud .* multiply it by (?P<factor>\S+)", message)
    assert float(advice["factor"]) == pytest.approx(path_amplitude(100), rel=1e-5)


def test_gains_far_below_the_path_gain_are_given_their_distance(tmp_path):
    path = save(tmp_path / "h.npz", uplink=U / 1000, cloud=C)
    advice = re.search(r"-60 dB .* user_distance_m to (?P<distance>\d+)", complaint(path))
    distance_m = float(advice["distance"])
    assert distance_m == pytest.approx(6000, rel=0.05)
    assert_links(Channels.load(Scenario(user_distance_m=distance_m), path), U / 1000)


def test_path_loss_says_which_distance_it_takes_from_a_range(tmp_path):
    path = save(tmp_path / "h.npz", uplink=U / path_amplitude(60), cloud=C / path_amplitude(100))
    with pytest.warns(UserWarning, match="that of 60 m"):
        read = Channels.load(Scenario(user_distance_range_m=(30, 90)), path, path_loss=True)
    assert_links(read)


@pytest.mark.parametrize("uplink", [U.real, abs(U), abs(U).astype(complex)])
def test_purely_real_values_draw_a_warning(tmp_path, uplink):
    path = save(tmp_path / "h.npz", uplink=uplink, cloud=C)
    assert re.search("uplink is purely real.* uplink_im", complaint(path))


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
    path = save(tmp_path / "h.npz", uplink=U, cloud=C)
    with pytest.raises(InputError, match=message):
        Channels.load(SCENARIO, path, **options)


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
    path = save(tmp_path / name, cloud=C, **variables)
    with pytest.raises(InputError, match=message):
        Channels.load(SCENARIO, path)


def test_a_pickled_npy_is_refused_with_a_way_to_save(tmp_path):
    np.save(tmp_path / "h.npy", {"uplink": U, "cloud": C})
    assert re.search(r"pickled.*np\.savez", complaint(tmp_path / "h.npy"))


def test_a_pickle_in_an_npz_is_refused_with_a_way_to_save(tmp_path):
    np.savez(tmp_path / "h.npz", ch={"uplink": U, "cloud": C})
    assert re.search(r"pickled.*np\.savez", complaint(tmp_path / "h.npz"))


def test_the_size_of_an_npy_is_checked(tmp_path):
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 3, 8)}
    with (tmp_path / "h.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    assert "past the limit" in complaint(tmp_path / "h.npy")


def test_the_sizes_of_hdf5_cells_are_added_up(tmp_path):
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        cell = file.create_dataset("#refs#/a", (10**6, 8), float, chunks=(10, 8))  # one alone is within the limit
        file["ch/uplink"] = np.array([cell.ref] * 100, h5py.ref_dtype)
    assert "past the limit" in complaint(tmp_path / "v73.mat")


@pytest.mark.parametrize("n_cells", [6 * 10**6, 10**9])
def test_the_declared_number_of_cells_is_checked_inside_a_struct(tmp_path, n_cells):
    path = save(tmp_path / "v5.mat", ch={"uplink": cells(by_slot(U))})
    true_shape = struct.pack("<4I", 5, 8, 1, 20)  # the tag of two 32-bit integers, and then these
    declared_shape = struct.pack("<4I", 5, 8, 1, n_cells)
    path.write_bytes(path.read_bytes().replace(true_shape, declared_shape))
    assert "past the limit" in complaint(path)


@pytest.fixture
def file_with_links(tmp_path):
    """An HDF5 file with a link to another file, a struct that holds itself, and a cell that holds itself."""
    other = save(tmp_path / "other73.mat", uplink=U)
    path = save(tmp_path / "v73.mat", ch={"cloud": C})
    with h5py.File(path, "a") as file:
        file["ch/uplink"] = h5py.ExternalLink(str(other), "uplink")
        file["ch/again"] = file["ch"]
        loop = file.create_dataset("loop", (1,), h5py.ref_dtype)
        loop[0] = loop.ref
    return path


def test_an_hdf5_link_to_another_file_is_not_followed(file_with_links):
    assert "stored in the file itself" in complaint(file_with_links, uplink_name="ch.uplink")


def test_an_hdf5_cell_that_holds_itself_is_refused(file_with_links):
    assert "expected an array of numbers" in complaint(file_with_links, uplink_name="loop")
