import os
import signal
import socket
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest

from hgpmpc.runtime.errors import InputError, ToolError
from hgpmpc.sim.campaign import run_campaign
from hgpmpc.sim.campaign import runner as campaign
from hgpmpc.sim.campaign.store import decode, encode


def make_run():
    """A closure, which reaches a worker by value. It draws from the global generator, as plants often do."""

    def run(seed):
        matrix = np.random.default_rng(seed).normal(size=(40, 40))
        return {"seed": seed, "product": matrix @ matrix, "global": np.random.normal()}

    return run


def test_results_do_not_depend_on_the_workers():
    seeds = [5, 1, 8, 2]
    alone = run_campaign(make_run(), seeds)
    assert [result["seed"] for result in alone] == seeds
    assert len({result["global"] for result in alone}) == 4
    np.testing.assert_equal(run_campaign(make_run(), seeds, workers=2), alone)


def test_dask_gives_the_same_results_and_saves_them(tmp_path, scheduler):
    remote = run_campaign(make_run(), range(6), tmp_path / "runs", scheduler=scheduler)
    assert os.getpid() not in run_campaign(lambda seed: os.getpid(), [0], scheduler=scheduler)
    np.testing.assert_equal(remote, run_campaign(make_run(), range(6)))
    np.testing.assert_equal(remote, run_campaign(lambda seed: 1 / 0, range(6), tmp_path / "runs"))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(campaign, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ToolError, match=address):
            run_campaign(make_run(), [0], scheduler=address)


def test_a_missing_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ToolError, match=r"hgpmpc\[dask\]"):
        run_campaign(make_run(), [0], scheduler="unused")


def test_a_killed_campaign_resumes(tmp_path):
    script = """
        import os, signal, sys
        from hgpmpc.sim.campaign import run_campaign

        def run(seed):
            if seed == 3:
                os.kill(os.getpid(), signal.SIGKILL)
            return ["first", seed]

        run_campaign(run, range(5), sys.argv[1])
    """
    killed = subprocess.run([sys.executable, "-c", textwrap.dedent(script), tmp_path], check=False)
    assert killed.returncode == -signal.SIGKILL
    (tmp_path / "seed-1.npz").write_bytes((tmp_path / "seed-1.npz").read_bytes()[:60])
    counts = []
    results = run_campaign(
        lambda seed: ["second", seed], range(5), tmp_path, progress=lambda *n: counts.append(n)
    )
    assert results == [["first", 0], ["second", 1], ["first", 2], ["second", 3], ["second", 4]]
    assert counts == [(2, 5), (3, 5), (4, 5), (5, 5)]


@pytest.mark.parametrize("stop", ["killpg(0, signal.SIGINT)", "kill(parent, signal.SIGKILL)"])
def test_workers_end_quietly_with_a_stopped_campaign(tmp_path, stop):
    script = f"""
        import os, signal, sys, time
        from hgpmpc.sim.campaign import run_campaign

        signal.signal(signal.SIGINT, signal.default_int_handler)
        parent, folder = os.getpid(), sys.argv[1]

        def run(seed):
            open(f"{{folder}}/started-{{seed}}", "w").close()
            while not os.path.exists(f"{{folder}}/{{'seed-0.npz' if seed else 'started-1'}}"):
                time.sleep(0.01)
            if seed:  # the other worker has nothing left to do
                os.{stop}
                time.sleep(100)
            return "first"

        try:
            run_campaign(run, range(2), folder, workers=2)
        except KeyboardInterrupt:
            sys.exit(130)
    """
    command = [sys.executable, "-c", textwrap.dedent(script), tmp_path]
    # The workers share the pipes, so this returns only when they have ended too.
    done = subprocess.run(command, capture_output=True, text=True, start_new_session=True, timeout=90)
    assert done.returncode in (130, -signal.SIGKILL) and "Traceback" not in done.stderr
    assert run_campaign(lambda seed: "second", range(2), tmp_path) == ["first", "second"]


def test_what_cannot_be_sent_to_a_worker_is_named():
    lock = threading.Lock()
    assert run_campaign(lambda seed: lock.locked(), range(2)) == [False, False]
    with pytest.raises(InputError, match="cannot be sent to other processes.*lock"):
        run_campaign(lambda seed: lock.locked(), range(2), workers=2)


def test_a_failing_run_is_named_and_the_others_are_kept(tmp_path):
    with pytest.raises(ToolError, match="seed 1: ZeroDivisionError"):
        run_campaign(lambda seed: 1 / (seed - 1), range(3), tmp_path)
    assert run_campaign(lambda seed: 7, range(3), tmp_path) == [-1, 7, 1]


def test_runs_with_other_settings_are_never_mixed(tmp_path):
    run_campaign(float, [0], tmp_path, settings={"horizon": 6, "task": "a"})
    with pytest.raises(InputError, match="another horizon;"):
        run_campaign(float, [0], tmp_path, settings={"horizon": 10, "task": "a"})
    (tmp_path / "campaign.json").write_text("[]")
    with pytest.raises(InputError, match="damaged"):
        run_campaign(float, [0], tmp_path, settings={"horizon": 6, "task": "a"})


@pytest.mark.parametrize("arguments", [{"seeds": [1, 1]}, {"seeds": [-1]}, {"seeds": [0.5]}, {"workers": 0}])
def test_bad_arguments(arguments):
    with pytest.raises(InputError):
        run_campaign(float, **{"seeds": [0], **arguments})


def test_stored_values_come_back_unchanged():
    value = {
        "array": {"list": (1, 0.1, float("inf"), None, "é", b"\0\1")},
        "x": [np.array(["a", "bc"]), np.eye(2)],
    }
    np.testing.assert_equal(decode(encode(value)), value)
    with pytest.raises(InputError, match=r"result\['x'\]\[0\], of type set"):
        encode({"x": [set()]})
