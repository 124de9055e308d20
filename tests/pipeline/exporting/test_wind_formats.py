"""TurbSim's and HAWC2's files. tests/integration/test_wind.py gives them to weio and InflowWind."""

import struct

import numpy as np
import pytest

import fieldmill
import wind

BOX = {
    "grid": {"shape": {"x": 4, "y": 3, "z": 2}},
    "fields": {"u": {"model": "white"}},
    "ensemble": {"size": 1},
}


def test_a_bts_of_any_u_v_and_w_takes_its_hub_from_the_middle(tmp_path):
    given = wind.config((6, 3, 2), 10, size=1)
    del given["cross_spectrum"]
    given["fields"] = {name: {"model": "white", "mean": 9 * (name == "u")} for name in "wvu"}
    (path,) = fieldmill.export(given, tmp_path / "a.bts")
    made, data = fieldmill.plan(given).realize(0), path.read_bytes()
    *head, length = struct.unpack_from("<h4i12fi", data)
    assert head[:11] == pytest.approx([8, 3, 2, 0, 6, 10, 10, 0.5, made["u"][:, 1].mean(), 90, 80])
    levels = np.frombuffer(data[70 + length :], "<i2").reshape(6, 3, 2, 3)
    expected = np.stack([made[name] for name in "uvw"], -1)
    np.testing.assert_allclose((levels - head[12::2]) / head[11::2], expected, atol=1e-4)


def test_a_box_descends_in_x_and_y(tmp_path):
    (path,) = fieldmill.export(BOX, tmp_path / "u.bin")
    made = fieldmill.plan(BOX).realize(0)["u"]
    expected = [made[k, j, i] for i in (3, 2, 1, 0) for j in (2, 1, 0) for k in (0, 1)]
    np.testing.assert_array_equal(np.fromfile(path, "<f4"), expected)


@pytest.mark.parametrize(
    ("given", "out", "words"),
    [
        (BOX, "a.bts", "use .bin"),
        (wind.config(size=1), "{field}.bin", "use .bts"),
        (wind.config(), "a.bts", "cannot hold 2 realizations"),
        (wind.config(size=1), "{field}.bts", "a whole record"),
        (wind.config(size=1), "{time}.bts", "a whole record"),
        (BOX | {"grid": wind.config()["grid"]}, "a.bts", "there is no v"),
    ],
)
def test_what_does_not_fit_is_refused_and_leaves_no_file(tmp_path, given, out, words):
    with pytest.raises(fieldmill.ConfigError, match=words):
        fieldmill.export(given, tmp_path / out)
    assert not list(tmp_path.iterdir())
