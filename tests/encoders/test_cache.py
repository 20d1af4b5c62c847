"""The feature cache, shared between devices and processes."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from helpers import UNEVEN, forget, job, wait_for

from tailmargin.encoders.cache import cached_features
from tailmargin.examples.texts import Texts

NUMBERS = Texts(np.arange(200).astype(str).astype(object))


def parse(texts):
    return texts.items.astype(np.float32)[:, None]


def test_devices_share_the_work_and_none_is_done_twice():
    meeting, done = threading.Barrier(2, timeout=30), [[], []]

    def device(mine):
        def encode(texts):
            if not mine:
                meeting.wait()
            mine.extend(texts.items)
            return parse(texts)

        return encode

    assert (cached_features(NUMBERS, "a", *map(device, done)) == parse(NUMBERS)).all()
    assert sorted(done[0] + done[1]) == sorted(NUMBERS.items) and all(done)


def test_a_failure_on_any_device_ends_the_encoding():
    def broken(texts):
        raise RuntimeError("out of memory")

    def slow(texts):
        time.sleep(0.1)
        return parse(texts)

    for devices in ((slow, broken), (broken, slow)):
        with pytest.raises(RuntimeError, match="out of memory"):
            cached_features(NUMBERS, str(devices[0] is slow), *devices)


STUCK = """
import pathlib, time, numpy as np
from tailmargin.examples.texts import Texts
from tailmargin.encoders.cache import cached_features

def encode(texts):
    if "40" in texts.items:
        pathlib.Path("stuck").touch()
        time.sleep(600)
    return texts.items.astype(np.float32)[:, None]

cached_features(Texts(np.arange(200).astype(str).astype(object)), "a", encode)
"""


def test_another_process_keeps_its_share_until_it_is_killed(tmp_path):
    other, seen = subprocess.Popen([sys.executable, "-c", STUCK], cwd=tmp_path), []

    def encode(texts):
        seen.extend(map(int, texts.items))
        if "199" in texts.items:
            other.kill()
        return parse(texts)

    try:
        wait_for((tmp_path / "stuck").exists)
        assert (cached_features(NUMBERS, "a", encode) == parse(NUMBERS)).all()
    finally:
        other.kill()
        other.wait()
    assert seen == [*range(64, 200), *range(32, 64)] and not list(tmp_path.rglob("*.claim*"))


def test_two_devices_give_the_features_of_one(tmp_path, tiny_dino, monkeypatch):
    overrides = [*UNEVEN, "encoder=hf", f"encoder.model={tiny_dino}"]
    one = job(tmp_path / "1", *overrides)
    monkeypatch.setenv("TAILMARGIN_CACHE", str(tmp_path / "other"))
    forget()
    assert job(tmp_path / "2", *overrides, "trainer.devices=2")["test"] == one["test"]
    assert list((tmp_path / "other").rglob("*.npz"))
