"""Resamples of a choice among ranks."""

import numpy as np

import squicx
from squicx.datasets import chain


def test_resamples_that_choose_alpha_say_that_they_keep_the_rank():
    samples = chain(6, 200).samples + 2 * np.random.default_rng(0).standard_normal((200, 1))
    ranks = [squicx.Latent(rank=rank) for rank in (0, 1)]
    choice = squicx.select(samples, "ebic", method=ranks, alphas=[0.3, 0.2], extend=False)
    table = squicx.bootstrap(samples, choice, resamples=2, reselect=True)
    stability = squicx.centrality_stability(samples, choice, resamples=2, dropped=[0.1, 0.2])
    for notes in (table.attrs["notes"], stability.notes):
        assert "kept the model that won on all the data (rank=1)" in " ".join(notes)
