"""Logs that are arrays: in memory, in Parquet files and in MATLAB files."""

import numpy as np
import pytest

from hgpmpc.codegen.logs import read_log
from hgpmpc.runtime.errors import InputError


class Frame:
    def __init__(self, columns):
        self.columns, self._values = list(columns), columns

    def __getitem__(self, name):
        return self._values[name]


@pytest.mark.parametrize(
    "form",
    [
        dict,
        Frame,
        lambda c: {name: values.tolist() for name, values in c.items()},
        lambda c: np.rec.fromarrays(list(c.values()), names=list(c)),
        lambda c: [{"t": c["t"], name: c[name]} for name in "xvu"],
        lambda c: {**c, "t": np.datetime64("2024-03-05") + np.arange(60) * np.timedelta64(50, "ms")},
    ],
)
def test_a_log_in_memory_reads_as_its_file(form, read, cart, plain):
    assert read_log(form(plain), cart()).digest == read(plain).digest


def test_labels_matrices_and_missing_values_in_memory(cart, plain):
    state = np.column_stack([plain.pop("x"), plain.pop("v")])
    plain["u"] = [None if k == 10 else u for k, u in enumerate(plain["u"])]
    modes = ["ice"] * 30 + [None] * 5 + [2.0] * 25
    log = read_log({**plain, "s": state, "mode": modes}, cart({"columns": {"x": "s[0]", "v": "s[1]"}}))
    assert np.array_equal(log.x, state) and set(log.modes) == {"ice", "", "2"}
    assert np.flatnonzero(~log.usable).tolist() == [10, *range(29, 35)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"u": [1, 2]}, "'u' has 2"),
        ({"u": 3}, "a value for each row"),
        ({"u": ["a"] * 60}, "row 0, column 'u'"),
    ],
)
def test_a_wrong_table_is_refused(change, cause, cart, plain):
    with pytest.raises(InputError, match=cause):
        read_log(plain | change, cart())
    with pytest.raises(InputError, match="not ndarray"):
        read_log(np.zeros((5, 4)), cart())
