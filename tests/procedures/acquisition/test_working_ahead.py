"""Frames that are composed ahead, and chunks that are written past HDF5's checksum."""

import contextlib
import functools

import h5py
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from instruments.errors import LinkError
from procedures.acquisition.steps import Steps
from procedures.bench.layout import frame_plan
from procedures.capture.chunks import checksum
from procedures.records import Kind
from tests.support import quick_bench


@pytest.fixture
def steps(rig):
    bench = quick_bench()
    steps = Steps(rig, bench, frame_plan(bench), 1)
    steps.configure()
    steps.light_on()
    steps.set_modulation()
    return steps


def composer(steps, made):
    frame = functools.partial(steps.alice.data_frame, np.full(steps.plan.subcarriers, 5.0))
    return lambda: made.append(frame()) or made[-1]


def test_a_frame_composed_ahead_is_sent_once_with_the_latest_image_ratio(steps):
    compose = composer(steps, made := [])
    steps.compose_ahead(compose)
    steps.alice.image_ratio = 0.01
    sent = [steps.frame(Kind.DATA, compose).sent for _ in range(2)]
    assert len(made) == 2
    assert all(one.symbols is other.symbols for one, other in zip(sent, made, strict=True))
    assert sent[0].image_ratio == 0.01


@pytest.mark.parametrize("between", ["pilots", "modulation", "fault"])
def test_a_frame_composed_ahead_is_dropped(steps, monkeypatch, between):
    compose = composer(steps, made := [])
    steps.compose_ahead(compose)
    if between == "pilots":
        assert not steps.frame(Kind.PILOT, steps.alice.pilot_frame).sent.variance.any()
    elif between == "modulation":
        steps.set_modulation()
    else:

        def fail_once():
            monkeypatch.undo()
            raise LinkError("scope: gone")

        monkeypatch.setattr(steps.rig.scope, "download_record", fail_once)
    assert steps.frame(Kind.DATA, compose).sent.symbols is made[1].symbols
    assert not np.array_equal(made[0].symbols, made[1].symbols)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 65535), min_size=1, max_size=6), st.integers(1, 2000))
@example([0], 500)
@example([65535], 500)
@example([1, 65534], 1)
@example([1, 65533], 1)
def test_the_checksum_is_hdf5s_own(words, repeats):
    data = np.tile(np.array(words, "<u2"), repeats)
    with contextlib.closing(h5py.File("none", "w", driver="core", backing_store=False)) as file:
        dataset = file.create_dataset("data", data=data, chunks=data.shape, fletcher32=True)
        file.flush()
        assert dataset.id.read_direct_chunk((0,))[1][-4:] == checksum(data.view("u1")).tobytes()
