"""One suite for the torch and the fused CPU kernel."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from kernel_cases import path_log_probabilities, random_case, row_terms, sum_over_paths, sums_by_track
from scipy.special import softmax
from torch.testing import assert_close

from thmm_torch.data.tracks import Tracks
from thmm_torch.kernels import reference
from thmm_torch.kernels.contract import NEVER, Bins, Terms
from thmm_torch.kernels.cpu import CpuKernel, compiler
from thmm_torch.kernels.cpu import kernel as cpu_kernel
from thmm_torch.kernels.reference import TorchKernel

SHAPES = [
    {},
    {"states": 1},
    {
        "states": 2,
        "covariates": 2,
        "slope_sets": 2,
        "groups": 1,
        "precomputed": True,
        "emission_sets": 2,
        "track_covariates": 2,
    },
    {"covariates": 0, "groups": 0, "track_covariates": 1},
    {"states": 4, "features": 0, "covariates": 0, "precomputed": True, "lengths": (3, 1, 2)},
    {"states": 8, "lengths": (2, 1, 3), "fits": 2},
    {"states": 2, "covariates": 0, "precomputed_gate": True},
]
TIGHT = {"rtol": 1e-10, "atol": 1e-10}


@pytest.fixture(params=[TorchKernel(), CpuKernel(), CpuKernel(block_rows=2)], ids=["torch", "cpu", "cpu in blocks"])
def kernel(request):
    return request.param


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_value_is_the_sum_over_all_paths(kernel, shape):
    case = random_case(1, **shape)
    expected = sums_by_track(*case)
    assert_close(kernel.value_and_gradient(*case)[0], expected.sum(1), **TIGHT)
    assert_close(kernel.track_values(*case), expected, **TIGHT)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_gradient_matches_finite_differences(kernel, shape):
    series, terms, controls = random_case(2, **shape)
    _, gradient = kernel.value_and_gradient(series, terms, controls)
    for name, tensor in terms._asdict().items():
        direction = torch.from_numpy(np.random.default_rng(3).normal(size=tensor.shape))
        up, down = (
            kernel.value_and_gradient(series, terms._replace(**{name: tensor + step * direction}), controls)[0]
            for step in (1e-6, -1e-6)
        )
        slope = (getattr(gradient, name) * direction).flatten(1).sum(1)
        assert_close(slope, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_kernels_agree_on_long_ragged_tracks(seed):
    lengths = tuple(np.random.default_rng(seed).integers(1, 1500, 6))
    case = random_case(seed, **(SHAPES[seed % 4] | {"lengths": lengths}))
    expected = TorchKernel().value_and_gradient(*case)
    assert_close(CpuKernel(block_rows=300).value_and_gradient(*case), expected, rtol=1e-9, atol=1e-8)
    assert_close(CpuKernel(block_rows=300).track_values(*case).sum(1), expected[0], rtol=1e-9, atol=1e-8)


def test_time_parallel_form_equals_the_loop():
    series, terms, controls = random_case(4, lengths=(37, 1, 200, 64))
    steps = reference.log_steps(series, terms, controls)
    tree, loop = (reference.track_log_likelihoods(steps, series.tracks, longest) for longest in (1, 10**6))
    assert_close(tree, loop, **TIGHT)


@pytest.mark.parametrize("leaving", [-30.0, -250.0, -900.0, NEVER, 800.0])
def test_outliers_and_near_impossible_moves_do_not_underflow(kernel, leaving):
    series, terms, controls = random_case(5, **SHAPES[2])
    # Each row favours one state by thousands of log units, so the best path must take the unlikely moves.
    terms = terms._replace(log_density=terms.log_density * 3000, intercepts=torch.full_like(terms.intercepts, leaving))
    value, gradient = kernel.value_and_gradient(series, terms, controls)
    assert_close(value, sum_over_paths(series, terms, controls), **TIGHT)
    assert_close(gradient, TorchKernel().value_and_gradient(series, terms, controls)[1], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[2]], ids=str)
def test_ordinary_fits_and_outliers_stay_in_the_fused_program(monkeypatch, shape):
    monkeypatch.setattr(cpu_kernel, "TorchKernel", None)
    series, terms, controls = random_case(5, **shape)
    case = replace(series, features=series.features * 1e5), terms, controls
    assert_close(CpuKernel().value_and_gradient(*case)[0], sum_over_paths(*case), **TIGHT)


@pytest.mark.parametrize("name", ["weights", "log_initial", "intercepts", "slopes", "track_slopes", "log_density"])
def test_a_broken_fit_affects_no_other(kernel, name):
    series, terms, controls = random_case(6, **SHAPES[2])
    controls = controls._replace(track_weights=controls.track_weights + 1)
    broken = Terms(*(tensor.clone() for tensor in terms))
    getattr(broken, name)[3] = torch.nan
    value, expected = (kernel.value_and_gradient(series, t, controls)[0] for t in (broken, terms))
    assert value[3].isnan()
    assert torch.equal(value[torch.arange(11) != 3], expected[torch.arange(11) != 3])


@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[2]], ids=str)
def test_fused_result_is_the_same_alone_in_a_batch_and_on_any_number_of_threads(shape):
    series, terms, controls = random_case(7, **shape, lengths=(900,) * 7, fits=21)
    bins = Bins(torch.arange(series.tracks.rows)[None] % 5, 5)

    def results(kernel, fits):
        case = series, terms.select(fits), controls.select(fits)
        value, gradient = kernel.value_and_gradient(*case)
        scans = kernel.transition_counts(*case, bins), kernel.regime_gains(*case, bins)
        return value, *gradient, kernel.track_values(*case), *scans

    together = results(CpuKernel(threads=2), slice(None))
    for one in (slice(fit, fit + 1) for fit in range(21)):
        assert_close(results(CpuKernel(threads=1), one), [part[one] for part in together], rtol=0, atol=0)


@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[2], SHAPES[-1]], ids=str)
def test_transition_counts_are_those_of_the_paths(kernel, shape):
    series, _, controls = case = random_case(8, **shape)
    bins = Bins(torch.from_numpy(np.random.default_rng(0).integers(3, size=series.exposure.shape)), 3)
    counts = kernel.transition_counts(*case, bins)
    expected = np.zeros(counts.shape)
    for fit, track in np.ndindex(controls.track_weights.shape):
        paths, values = path_log_probabilities(*case, fit, track)
        chances = softmax(values) * float(controls.track_weights[fit, track])
        for t in range(1, paths.shape[1]):
            row = series.tracks.starts[track] + t
            moves = sum(np.exp(log_transitions) for log_transitions, _ in row_terms(*case, fit, row))
            of_bin = expected[fit, bins.of_row[controls.exposure_index[fit], row]]
            np.add.at(of_bin[0], (paths[:, t - 1], paths[:, t]), chances)
            np.add.at(of_bin[1], paths[:, t - 1], chances[:, None] * moves[paths[:, t - 1]])
    assert_close(counts, torch.from_numpy(expected), **TIGHT)


@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[2]], ids=str)
def test_regime_gain_is_the_effect_of_switching_one_row(kernel, shape):
    series, terms, controls = random_case(9, **shape)
    controls = controls._replace(floor=torch.full_like(controls.floor, -torch.inf))
    rows = series.tracks.rows
    gains = kernel.regime_gains(series, terms, controls, Bins(torch.arange(rows)[None], rows))
    for row in range(rows):
        baseline, disturbed = (
            reference.log_likelihood(
                replace(series, exposure=series.exposure.index_fill(1, torch.tensor(row), far)), terms, controls
            )
            for far in (-1e6, 1e6)
        )
        assert_close(gains[:, row], disturbed - baseline, **TIGHT)


def test_mismatched_inputs_are_refused_before_machine_code_reads_them():
    series, terms, controls = random_case(1)
    for name in ("sample", "exposure_index"):
        with pytest.raises(ValueError, match="do not belong together"):
            CpuKernel().value_and_gradient(series, terms, controls._replace(**{name: getattr(controls, name) + 3}))


def test_one_long_track_among_short_ones_wastes_little_padding():
    tracks = Tracks.of_lengths([50_000, *np.random.default_rng(0).integers(1, 60, 1000)])
    assert sum(int(bucket.mask.sum()) for bucket in tracks.buckets) == tracks.rows
    assert sum(bucket.mask.numel() for bucket in tracks.buckets) < 1.2 * tracks.rows


def test_machine_code_is_cached_and_a_damaged_or_unwritable_cache_is_harmless(tmp_path, monkeypatch):
    case = random_case(1, states=1, covariates=0, groups=0)
    expected, compilations, compile_ = sum_over_paths(*case), [], compiler.machine_code
    monkeypatch.setattr(compiler, "machine_code", lambda source: compilations.append(source) or compile_(source))

    def compilations_after_a_fresh_start(folder):
        monkeypatch.setenv("THMM_CACHE_DIR", str(folder))
        compiler.compiled.cache_clear()
        assert_close(CpuKernel().value_and_gradient(*case)[0], expected, **TIGHT)
        return len(compilations)

    assert [compilations_after_a_fresh_start(tmp_path) for _ in range(2)] == [1, 1]
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:100])
    assert compilations_after_a_fresh_start(tmp_path) == 2
    assert compilations_after_a_fresh_start(stored / "not a folder") == 3
