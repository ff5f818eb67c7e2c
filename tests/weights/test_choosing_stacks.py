"""--stacks, which chooses a shipped model."""

import functools
import json
import sys

import pytest

from mtu_weights import shipped_model
from support.jobs import assert_alike, footage, interrupted, resumed_from
from support.pairs import write_pairs
from support.tools import execute


def test_bench_needs_no_pytorch_for_another_stack_count():
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["torch", "onnx", "safetensors"]))
        from mtu_runtime._scripts import bench
        bench()
    """
    options = "--stacks", 4, "--size", "16x16", "--frames", 1, "--device", "cpu", "--json"
    assert json.loads(execute(sys.executable, "-c", script, *options))["stacks"] == 4


def test_a_model_that_does_not_ship_or_a_second_model_is_refused(command):
    command("bench", "--stacks", 3, ok=False).assert_refused("Give 1, 2 or 4")
    command("bench", "mine.onnx", "--stacks", 2, ok=False).assert_refused("Leave one out")
    command("run", "m.onnx", "in.mp4", "--stacks", 1, ok=False).assert_refused("Leave one out")
    command("evaluate", "pairs", "--stacks", 0, ok=False).assert_refused("Give 1, 2 or 4")


def test_eval_sets_shipped_models_beside_given_ones(command):
    given = shipped_model(1)
    outcome = command("evaluate", given, write_pairs("pairs"), "--stacks=1", "--stacks=2", "--json")
    scores = {name: row["restored"] for name, row in json.loads(outcome.out)["models"].items()}
    assert scores["--stacks 1"] == pytest.approx(scores[str(given)])
    assert scores["--stacks 1"] != scores["--stacks 2"]


@pytest.fixture
def run(command):
    footage("in.mp4", 24)
    return functools.partial(command, "run", "--threads=1", "--lossless", "--preset=ultrafast")


def test_a_job_resumes_only_with_the_stacks_that_it_began_with(run):
    run(shipped_model(1), "in.mp4", "-o", "wanted.mp4")
    interrupted(run, 3, "in.mp4", "--stacks=1")
    for other in ([], ["--stacks=2"], ["--stacks=4"]):
        run("in.mp4", *other, ok=False).assert_refused("--stacks has changed")
    outcome = run("in.mp4", "--stacks=1")
    assert resumed_from(outcome.err) and "weights have changed" not in outcome.err
    assert_alike("in.deblurred.mp4", "wanted.mp4")


def test_two_stacks_are_the_same_job_as_the_default(run):
    interrupted(run, 3, "in.mp4")
    assert resumed_from(run("in.mp4", "--stacks=2").err)
