import numpy as np
import pytest

from romkit import InputError, ParameterSpace, open_store
from romkit.learning.partition import Partition

BOX = ParameterSpace.of({"a": (1, 100), "b": (2, 3)})


@pytest.mark.parametrize("sampler", ["uniform", "loguniform", "sobol", "lhs", "grid"])
def test_samples_are_seeded_and_inside(sampler):
    sample = BOX.sample(49, sampler, seed=3)
    assert sample.shape == (49, 2)
    assert BOX.contains(sample).all()
    assert np.array_equal(sample, BOX.sample(49, sampler, seed=3))
    assert np.array_equal(sample, BOX.sample(49, sampler, seed=4)) == (sampler == "grid")


@pytest.mark.parametrize("sampler", ["uniform", "loguniform", "sobol"])
def test_a_smaller_sample_is_a_prefix(sampler):
    assert np.array_equal(BOX.sample(10, sampler), BOX.sample(30, sampler)[:10])


def test_each_sampler_has_its_own_structure():
    assert np.median(BOX.sample(4000, "loguniform")[:, 0]) == pytest.approx(10, rel=0.1)
    for sampler in ("lhs", "sobol"):
        strata = np.sort((BOX.to_unit(BOX.sample(32, sampler)) * 32).astype(int), axis=0)
        assert (np.arange(32) == strata.T).all()
    assert np.unique(BOX.sample(10, "grid")[:, 1]).tolist() == [2, 2.5, 3]


def test_bad_boxes_are_refused():
    with pytest.raises(InputError, match="'a' runs backwards"):
        ParameterSpace.of({"a": (2, 1)})
    with pytest.raises(InputError, match="positive range for 'q'"):
        ParameterSpace.of({"q": (-1, 1)}).sample(3, "loguniform")


MIXED = ParameterSpace.of({"k": (1e-3, 1e3, "log"), "c": (-1, 1), "f": (2, 2, "log")})


@pytest.mark.parametrize("sampler", ["uniform", "loguniform", "sobol", "lhs", "grid"])
def test_each_parameter_is_sampled_on_its_own_scale(sampler):
    k, c, f = MIXED.sample(2500, sampler).T
    assert np.quantile(np.log10(k), [0.25, 0.5, 0.75]) == pytest.approx([-1.5, 0, 1.5], abs=0.2)
    assert np.quantile(c, [0.25, 0.75]) == pytest.approx([-0.5, 0.5], abs=0.07)
    assert (f == 2).all()


def test_scales_are_checked_kept_and_seen_in_samples():
    with pytest.raises(InputError, match="'a' starts at 0"):
        ParameterSpace.of({"a": (0, 1, "log")})
    with pytest.raises(InputError, match="Did you mean 'log'"):
        ParameterSpace.of({"a": (1, 2, "log10")})
    assert MIXED.with_ranges({"c": (1, 9, "log"), "f": (1, 3)}).log_names == ("k", "c")
    assert ParameterSpace.around(MIXED.sample(40), MIXED.names).log_names == ("k",)
    assert ParameterSpace.around(BOX.sample(40)).log_names == ()
    unit = np.random.default_rng(0).random((5, 3)) * [1, 1, 0]
    assert MIXED.to_unit(MIXED.from_unit(unit)) == pytest.approx(unit)


def test_a_partition_halves_on_the_scale():
    box = ParameterSpace.of({"k": (1e-4, 1, "log")})
    partition = Partition.adapt(box, box.sample(200), lambda rows: len(rows) ** 2, cells=4, least=5)
    assert np.sort(partition.cuts) == pytest.approx([1e-3, 1e-2, 1e-1])


def test_a_scale_in_the_settings_is_saved_and_read_back(command):
    small = "task=snapshots", "problem.resolution=4", "test.size=0"
    record = command(*small, "problem.range=[0.01,100,log]")
    assert np.median(open_store(record["stores"]["train"]).parameters) == pytest.approx(1, rel=0.5)
    assert command("--config", command.output / "config.yaml")["values"]["train/solved"] == 0
    assert "[low,high,log]" in command.refuses(*small, "problem.range=[1,2,3]")
