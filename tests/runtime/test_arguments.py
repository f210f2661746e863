"""The short cuts by which a step's arguments are passed give what the long way gives."""

import numpy as np
import pytest

from hgpmpc.runtime import InputError
from hgpmpc.runtime.arguments import fill, filler


def spellings(array):
    listed = array.tolist()
    yield from (array, array.astype(np.float32), array.astype(int), array.astype(object), array.astype(str))
    yield from (np.asfortranarray(array), array.astype(">f8"), np.ma.array(array), listed)
    if array.ndim:
        yield from (array[::-1], list(array), tuple(listed), array.astype(int).tolist())
        for odd in (None, "1.5", "text", 10**400, 1j, True, float("nan"), [1.0, 2.0], {}):
            spoilt = array.astype(object)
            spoilt[(-1,) * array.ndim] = odd
            yield from (spoilt, spoilt.tolist())
    if array.ndim == 2:
        yield from ([*listed[:-1], listed[-1][1:]], [[*listed[0], 0.0], *listed[1:-1], listed[-1][1:]])


def outcome(put):
    try:
        put()
    except InputError as error:
        return str(error)
    return None


@pytest.mark.parametrize("shape", [(1,), (3,), (1, 1), (1, 3), (4, 1), (3, 3), (4, 3)])
def test_every_spelling_is_taken_or_refused_as_by_fill(shape):
    quick, plain, refused = np.zeros(shape), np.zeros(shape), set()
    put, width = filler(quick, "x"), shape[-1]
    shapes = [shape, shape[::-1], (width,), (1, width), (width, 1), (quick.size,), (*shape, 1), (), (5,)]
    for given in shapes:
        for values in spellings(np.random.default_rng(0).uniform(-9, 9, given)):
            error = outcome(lambda: fill(plain, values, "x"))  # noqa: B023
            assert outcome(lambda: put(values)) == error, values  # noqa: B023
            refused.add(error is not None)
            if error is None:
                np.testing.assert_array_equal(quick, plain)
    assert refused == {True, False}
