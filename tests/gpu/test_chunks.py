"""How tracks are cut, and what the kernel refuses."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from kernel_cases import random_case

from thmm_torch.data.tracks import Tracks
from thmm_torch.kernels.gpu import TritonKernel
from thmm_torch.kernels.gpu.chunks import chunks_of


@pytest.mark.parametrize("lengths", [[10_000], [1, 32, 33], [500_000, *range(1, 100)]], ids=len)
def test_chunks_cover_each_row_once_within_its_track(lengths):
    tracks = Tracks.of_lengths(lengths)
    first, rows, _, track, _ = chunks_of(tracks).every.numpy().T
    assert (np.diff(rows) <= 0).all()
    order = first.argsort()
    assert np.array_equal(first[order], np.cumsum(rows[order]) - rows[order])
    assert np.array_equal(np.repeat(track[order], rows[order]), tracks.track_of_row)


def test_one_long_track_becomes_hundreds_of_chunks_and_is_cut_only_once():
    tracks = Tracks.of_lengths([10_000])
    assert len(chunks_of(tracks).every) > 300
    assert chunks_of(tracks) is chunks_of(tracks)


def test_mismatched_inputs_are_refused_before_a_launch():
    series, terms, controls = random_case(1)
    for case in [
        (replace(series, features=series.features[..., :1]), terms, controls),
        (series.to(torch.device("cpu"), torch.float32), terms, controls),
        (series, terms._replace(intercepts=terms.intercepts[:, :1]), controls),
        (series, terms, controls.select(slice(3))),
    ]:
        with pytest.raises(ValueError, match="do not belong together"):
            TritonKernel().value_and_gradient(*case)
