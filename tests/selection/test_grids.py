"""Grids and options as users mistype them."""

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

import squicx
from optimality import chain_samples

X = chain_samples(200, 6)


@pytest.mark.parametrize("criterion", ["ebic", "cv", "time_cv"])
@pytest.mark.parametrize("alphas", [[30, 20, 10], [1e300]])
def test_a_grid_far_above_the_datas_scale_comes_down_to_it(criterion, alphas):
    choice = squicx.select(X, criterion, alphas=alphas)
    assert choice.fit.precision.diagonal(1).all() and len(choice.alphas) < 60


def test_an_array_without_axes_is_taken_as_its_number():
    assert len(squicx.path(X, np.array(3))) == 3
    with pytest.raises(squicx.InputError, match="alphas must be a list"):
        squicx.path(X, np.array(0.1))


@pytest.mark.parametrize("option", ["start", "standardise", "alpha"])
def test_an_unknown_option_is_named(option):
    with pytest.raises(squicx.InputError, match=f"no option '{option}'"):
        squicx.path(X, **{option: True})


@pytest.mark.parametrize("folds", [KFold(201), GroupKFold(3), StratifiedKFold(3)])
def test_a_splitter_that_cannot_split_is_refused(folds):
    with pytest.raises(squicx.InputError, match="folds cannot split 200 rows"):
        squicx.select(X, "cv", folds=folds)
