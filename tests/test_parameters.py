import numpy as np
import pytest

from romkit import InputError, ParameterSpace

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
