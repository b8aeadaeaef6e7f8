"""The generator of the paper's synthetic scenarios, and `gridhop generate`."""

import random

import numpy as np
import pytest

from sim_devices.scenarios.generate import LOAD_CLASSES, paper_grid, split
from sim_devices.scenarios.scenario import load_scenario


@pytest.mark.parametrize("total", [0.6, 1.7, 3.1])
def test_splits_are_distributed_as_plain_rejection_sampling_gives_them(total):
    rng = random.Random(1)
    ours = np.array([split(total, 4, 1, rng) for _ in range(4000)])
    simplex = np.random.default_rng(1).dirichlet(np.ones(4), 400_000) * total
    exact = simplex[simplex.max(axis=1) <= 1]
    assert np.allclose(ours.sum(axis=1), total)
    for column in (0, 3):
        quantiles = [np.quantile(draws[:, column], [0.1, 0.5, 0.9]) for draws in (ours, exact)]
        assert np.allclose(*quantiles, atol=0.03)


def test_a_sample_follows_the_grid():
    sample = paper_grid(20, "LLMHH", 0.25, seed=3)
    for site, letter in zip(sample.sites, "LLMHH", strict=True):
        requests = [request for request in sample.requests if request.site == site.id]
        low, high = LOAD_CLASSES[letter]
        assert low - 0.01 <= sum(request.energy_kwh for request in requests) / (500 * 24) <= high + 0.01
        first = [request for request in requests if request.arrival == 0]
        assert (len(first), sum(request.mobile for request in first)) == (20, 5)
    assert all(r.energy_kwh <= r.modes_kw[-1] * (r.deadline - r.arrival) / 2 for r in sample.requests)


def test_the_seed_decides_the_file(cli, tmp_path):
    cli("generate", "--seed", 5, "-o", "a.json")
    assert cli("generate", "--seed", 5).stdout == (tmp_path / "a.json").read_text() != cli("generate").stdout
    assert load_scenario(tmp_path / "a.json") == paper_grid(seed=5)


@pytest.mark.parametrize(("flag", "value"), [("--mix", "LX"), ("--devices", 4), ("--mobile-share", "nan")])
def test_an_impossible_sample_is_refused(cli, flag, value):
    assert flag[2:] in cli("generate", flag, value, status=2).stderr
