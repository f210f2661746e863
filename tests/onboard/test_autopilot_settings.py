"""The autopilot's parameters: which are risky, and which change the meaning of a setpoint."""

import numpy as np
import pytest

from hgpmpc.runtime import InputError
from hgpmpc.sim.vehicle.ardupilot import ArduCopter
from hgpmpc.sim.vehicle.px4 import Px4

from .flights import MutePx4, OldPx4, hover, logged


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *[
            (Px4, None, None),
            (Px4, "COM_OF_LOSS_T", 1.0),
            (Px4, "COM_OBL_RC_ACT", 2),
            (Px4, "COM_RC_OVERRIDE", 1),
        ],
        *[(Px4, "COM_RCL_EXCEPT", 4), (Px4, "MPC_THR_HOVER", 0.38)],
        *[(ArduCopter, None, None), (ArduCopter, "GUID_TIMEOUT", 3.0)],
    ],
)
def test_risky_parameters_are_named_and_sound_ones_are_not(flight, tmp_path, kind, name, value):
    flown = flight(kind)
    flown.autopilot.parameters |= {kind.TIMEOUT: 0.25, "COM_RC_OVERRIDE": 3, name: value}
    flown.rig.after(0.5, flown.loop.stop)
    warnings = flown.fly(*hover(1), tmp_path).warnings
    assert [name in warning for warning in warnings] == [True] * bool(name)


def test_parameters_that_are_never_told_are_a_warning(flight, tmp_path):
    report = flight(MutePx4).fly(*hover(2), tmp_path)
    assert report.outcome == "finished" and "does not tell its COM_OF_LOSS_T" in report.warnings[0]
    assert "only once a second" in report.warnings[1]
    assert not any(
        "once a second" in warning for warning in flight(OldPx4).fly(*hover(2.5), tmp_path).warnings
    )


def test_a_state_message_that_never_comes_is_named(flight, tmp_path):
    flown = flight()
    del flown.autopilot.streams["LOCAL_POSITION_NED"]
    flown.rig.after(4, flown.loop.stop)
    warnings = flown.fly(*hover(1), tmp_path).warnings
    assert warnings == ("PX4 does not send LOCAL_POSITION_NED, though asked to",)


@pytest.mark.parametrize(
    ("options", "message"), [({"GUID_OPTIONS": 1}, "set it to 9"), ({}, "does not tell")]
)
def test_ardupilot_gets_no_thrust_that_it_may_take_for_a_climb_rate(flight, tmp_path, options, message):
    flown = flight(ArduCopter)
    del flown.autopilot.parameters["GUID_OPTIONS"]
    flown.autopilot.parameters |= options
    with pytest.raises(InputError, match=message):
        flown.fly(*hover(1), tmp_path)
    assert not flown.autopilot.received["SET_ATTITUDE_TARGET"]


def test_ardupilot_flies_as_px4_does_with_or_without_its_angle_boost(flight, lap, tmp_path):
    heights = []
    for kind, boost in ((Px4, 0), (ArduCopter, 0), (ArduCopter, 1)):
        flown = flight(kind)
        flown.autopilot.parameters["ATC_ANGLE_BOOST"] = boost
        run = flown.fly(lap.x[:80], lap.u[:80], tmp_path).runs[0]
        heights.append([float(row["z"]) for row in logged(run)])
    np.testing.assert_allclose(heights[1:], heights[:1] * 2, atol=0.01)
