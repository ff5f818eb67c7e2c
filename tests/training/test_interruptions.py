"""A training run keeps its work when it is stopped, diverges, or meets another run."""

import signal
import threading
from pathlib import Path

import cv2
import pytest
import torch

from mtu_train._commands.train_output import claimed_output
from mtu_train._learning.optimiser import Soap
from mtu_train._learning.trainer import Trainer
from support.pairs import write_pairs
from support.training import TINY

SAVED = [Path("mtu.safetensors"), Path("mtu.safetensors.resume")]


@pytest.fixture
def train(command):
    pairs = write_pairs("pairs")
    return lambda *options, **keywords: command("train", pairs, *TINY, *options, **keywords)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_saves_and_says_how_to_go_on(train, monkeypatch, number):
    advance = Trainer.advance

    def interrupted(trainer):
        if trainer.step == 1:
            signal.raise_signal(number)
        return advance(trainer)

    monkeypatch.setattr(Trainer, "advance", interrupted)
    outcome = train("--steps", 3, "--overwrite", ok=False)
    assert outcome.status == 130 and "without --overwrite" in outcome.err
    assert "Resuming at step 2 of 3" in train("--steps", 3).err


def test_finite_weights_that_ran_away_are_not_saved(train, monkeypatch):
    train("--steps", 1)
    good = [path.read_bytes() for path in SAVED]

    @torch.no_grad()
    def wild_step(optimiser):
        for group in optimiser.param_groups:
            torch._foreach_add_(group["params"], 0.1)

    monkeypatch.setattr(Soap, "step", wild_step)
    train("--steps", 2, ok=False).assert_refused("diverged", "--learning-rate")
    assert [path.read_bytes() for path in SAVED] == good


def test_two_runs_cannot_share_an_output(train):
    Path("alias").symlink_to(SAVED[0])
    with claimed_output(SAVED[0], overwrite=False):
        for name in (SAVED[0], "alias"):
            train("--steps", 1, "-o", name, ok=False).assert_refused("Another mtu-train")
    train("--steps", 1)


def test_a_flipped_bit_in_the_resume_file_is_refused(train):
    train("--steps", 1)
    weights = torch.load(SAVED[1])["averaged"]["out.bias"].numpy().tobytes()
    content = bytearray(SAVED[1].read_bytes())
    content[content.index(weights)] ^= 1
    SAVED[1].write_bytes(content)
    train("--steps", 2, ok=False).assert_refused("damaged")


def test_a_run_leaves_the_process_as_it_was(train):
    def settings():
        keeps_denormals = bool(torch.tensor(1e-40) * 2)
        return torch.get_num_threads(), cv2.getNumThreads(), keeps_denormals

    before, threads = settings(), set(threading.enumerate())
    train("--steps", 1, "--threads", 3)
    assert settings() == before
    assert not [t for t in set(threading.enumerate()) - threads if "Executor" in t.name]
