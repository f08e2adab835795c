"""The loop that all long work goes through, and its hooks."""

import pytest
import torch
from helpers import ring

import torchepld as ep
from torchepld.simulation.loop import Hook, run_loop
from torchepld.simulation.stepper import Stepping


class EverySeventhStep(Hook):
    def __init__(self, fail_at=None):
        self.seen = []
        self.closed = False
        self.fail_at = fail_at

    def next_stop(self, work):
        return (work.progress[0] // 7 + 1) * 7

    def after_piece(self, work):
        self.seen.append(work.progress[0])
        if self.seen[-1] == self.fail_at:
            raise ValueError("the hook fails")

    def close(self):
        self.closed = True


def started():
    simulation = ep.Simulation(ring(3, T=0.2), backend="torch")
    simulation.advance(0)
    return simulation


def test_a_hook_sees_the_steps_that_it_asks_for_and_changes_no_bit():
    hooked, plain, hook = started(), started(), EverySeventhStep()
    run_loop(Stepping(hooked._stepper, 30), [hook])
    plain.advance(30)
    assert {7, 14, 21, 28, 30} <= set(hook.seen) and hook.closed
    assert torch.equal(hooked.state, plain.state)


def test_a_hook_that_raises_ends_the_loop_at_its_step_and_is_closed():
    simulation, hook = started(), EverySeventhStep(fail_at=14)
    with pytest.raises(ValueError, match="the hook fails"):
        run_loop(Stepping(simulation._stepper, 30), [hook])
    assert simulation.step == 14 and hook.closed
