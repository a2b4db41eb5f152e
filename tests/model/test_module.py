"""The torch layer, by public names alone."""

import copy
import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from derivatives import check_two_derivatives
from examples import fit_herd, herd
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax
from torch import nn
from torch.func import functional_call

import thmm_torch as thmm

LENGTHS = [5, 3, 1, 4]
STEP = {"streams": {"step": "gamma"}, "states": 2}
KINDS = {
    "step": {},
    "gradual": {"shape": "gradual"},
    "by_animal": {"by_animal": True},
    "lingers": {"lingers": True},
    "affects": {"affects": ["transitions", "step"]},
    "error": {"error": "error"},
}
# Torch itself still calls what it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script.*:DeprecationWarning")


def padded(padding=np.nan, lengths=LENGTHS):
    rng = np.random.default_rng(0)
    mask = np.arange(max(lengths)) < np.array(lengths)[:, None]
    values = {name: rng.gamma(2, 1, mask.shape) + 0.1 for name in ("step", "km", "depth", "error")}
    values["step"][0, 2] = np.nan
    return {name: torch.tensor(np.where(mask, x, padding)) for name, x in values.items()}, torch.tensor(mask)


def near(**kind):
    return thmm.Threshold("km", "below", min_rows=1, **kind)


def over_all_paths(initial, moves, densities):
    total = 0.0
    for path in product(range(len(initial)), repeat=len(densities)):
        chances = [initial[path[0]], *(moves[t][path[t - 1], path[t]] for t in range(1, len(path)))]
        total += np.prod(chances) * np.prod([density[state] for density, state in zip(densities, path, strict=True)])
    return np.log(total)


def by_track(model, columns, fit, moves_of):
    """Each track's log-likelihood, with the matrix into each row from `moves_of(values, track, t)`."""
    values = dict(zip(model.layout.names, model.theta[fit].tolist(), strict=True))
    mean, shape = (np.exp([values[f"step.{name}.{k}"] for k in (1, 2)]) for name in ("mean", "shape"))
    found = []
    for track, length in enumerate(LENGTHS):
        densities = np.nan_to_num(
            stats.gamma.pdf(columns["step"][track, :length, None], shape, scale=mean / shape), nan=1
        )
        moves = [moves_of(values, track, t) for t in range(length)]
        found.append(over_all_paths(softmax([0, values["initial.2"]]), moves, densities))
    return np.array(found)


def matrix(values, prefix="", logits=0):
    intercepts = [[0, values[f"{prefix}1>2.intercept"]], [values[f"{prefix}2>1.intercept"], 0]]
    return softmax(np.array(intercepts) + logits, 1)


def mixed(values, nu, logits=0):
    return (1 - nu) * matrix(values, logits=logits) + nu * matrix(values, "disturbed.", logits)


class Net(nn.Module):
    def __init__(self, *shape):
        super().__init__()
        torch.manual_seed(0)
        self.shape = shape
        self.linear = nn.Linear(1, int(np.prod(shape)), dtype=torch.float64)

    def forward(self, batch):
        return self.linear(batch["km"].log()[..., None]).view(*batch.mask.shape, *self.shape)


@pytest.mark.parametrize("padding", [np.nan, np.inf, -7.0, 0.0])
def test_the_value_is_the_sum_over_all_paths_whatever_the_padding(padding):
    columns, mask = padded(padding)
    batch = thmm.Batch(columns, mask)
    model = thmm.THMM.build(batch, **STEP, threshold=near(), fits=3)
    weights = torch.tensor([[1.0, 1, 1, 1], [2, 0, 1, 1], [0, 0, 4, 0]])
    inverse = 1 / columns["km"][mask].numpy()
    for fit, threshold in enumerate(model.thresholds()[:, 0].tolist()):

        def moves_of(values, track, t, threshold=threshold):
            ratio = (1 / float(columns["km"][track, t]) - inverse.min()) / (1 / threshold - inverse.min())
            return mixed(values, expit(4 * (ratio - 1)))

        expected = by_track(model, columns, fit, moves_of)
        assert model(batch, sharpness=4)[fit].item() == pytest.approx(expected.sum(), abs=1e-10)
        assert model(batch, 4, weights=weights)[fit].item() == pytest.approx(expected @ weights[fit].numpy(), abs=1e-10)


def test_forward_is_the_sum_over_all_paths_with_every_derivative():
    torch.manual_seed(0)
    mask = torch.tensor([[1, 1, 1, 1], [0, 1, 1, 0], [1, 0, 1, 1], [0, 0, 0, 0]]).bool()
    initial = torch.randn(2, 1, 3, dtype=torch.float64).log_softmax(-1)
    moves = torch.randn(4, 4, 3, 3, dtype=torch.float64)
    moves[..., 0, 2] = -torch.inf
    moves = moves.log_softmax(-1).masked_fill(~mask[..., None, None], torch.nan)
    moves[:, 0] = torch.nan
    densities = torch.randn(4, 4, 3, dtype=torch.float64).masked_fill(~mask[..., None], torch.nan)
    found = thmm.forward(initial, moves, densities, mask)
    for fit, track in product(range(2), range(3)):
        given = initial[fit, 0], moves[track][mask[track]], densities[track][mask[track]]
        assert found[fit, track].item() == pytest.approx(over_all_paths(*(x.exp().numpy() for x in given)), abs=1e-12)
    assert found[:, 3].tolist() == [0, 0]
    leaves = [x.requires_grad_() for x in (initial, densities)]
    assert torch.autograd.gradgradcheck(lambda a, b: thmm.forward(a, moves, b, mask), leaves, fast_mode=True)
    assert (
        torch.autograd.grad(thmm.forward(initial, moves.requires_grad_(), densities, mask).sum(), moves)[0]
        .isfinite()
        .all()
    )
    assert thmm.forward(torch.zeros(1), torch.zeros(1, 1), torch.full((200, 1), -torch.inf)) == -torch.inf
    with pytest.raises(thmm.InputError, match=r"forward takes.*\[4, 3, 3, 3\]"):
        thmm.forward(initial, moves[:, 1:], densities, mask)


MODELS = {name: {"threshold": near(**kind)} for name, kind in KINDS.items()} | {
    "mixtures": {"mixtures": 2, "initial": "stationary", "threshold": near()},
    "weibull": {"streams": {"step": "weibull", "depth": "vonmises"}, "transitions": "~ km"},
    "networks": {"gate": Net(), "transitions": Net(2, 2)},
    "gate": {"gate": Net()},
}


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_hessians_match_finite_differences(options):
    columns, mask = padded()
    batch = thmm.Batch(columns | {"depth": columns["depth"] % 3}, mask)
    model = thmm.THMM.build(batch, **STEP | options)
    theta = model.theta.detach()
    check_two_derivatives(lambda x: functional_call(model, {"theta": x}, (batch, 3.0)).sum(), theta, model.is_free)


@pytest.mark.parametrize(
    ("column", "kind"), [("step", "affects"), ("depth", "step"), ("error", "error"), *(("km", kind) for kind in KINDS)]
)
def test_derivatives_by_the_data_match_finite_differences(column, kind):
    columns, mask = padded(lengths=[4, 3])
    options = {"threshold": near(**KINDS[kind]), "transitions": "~ log(depth) + km:depth"}
    model = thmm.THMM.build(thmm.Batch(columns, mask), **STEP, **options)
    model.theta.data += 0.3 * model.is_free
    check_two_derivatives(lambda x: model(thmm.Batch(columns | {column: x}, mask), 3.0).sum(), columns[column])


def test_vmap_runs_over_parameters_and_weights():
    batch = thmm.Batch(*padded())
    model = thmm.THMM.build(batch, **STEP, threshold=near(), fits=3)
    weights = torch.rand(3, 4, dtype=torch.float64)

    def one(theta, weight):
        return functional_call(model, {"theta": theta.expand(3, -1)}, (batch,), {"weights": weight})[0]

    mapped = torch.func.vmap(one)(model.theta.detach(), weights)
    assert_allclose(mapped, model(batch, weights=weights).detach(), atol=1e-10)


def test_networks_give_the_sum_over_all_paths_and_get_gradients():
    columns, mask = padded()
    batch, gate, moves = thmm.Batch(columns, mask), Net(), Net(2, 2)
    model = thmm.THMM.build(batch, **STEP, gate=gate, transitions=moves, fits=2)
    nu, logits = gate(batch).sigmoid().detach().numpy(), moves(batch).detach().numpy()
    expected = by_track(model, columns, 1, lambda values, k, t: mixed(values, nu[k, t], logits[k, t]))
    assert model(batch)[1].item() == pytest.approx(expected.sum(), abs=1e-10)
    model(batch).sum().backward()
    assert {*gate.parameters(), *moves.parameters()} < set(model.parameters())
    assert all(x.grad.isfinite().all() and x.grad.ne(0).any() for x in model.parameters())


@pytest.fixture(scope="module")
def frame():
    return herd().simulate(1)


def trained(model, batch, steps, sharpness=10):
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimiser.zero_grad()
        (model.penalty() - model(batch, sharpness)).sum().backward()
        optimiser.step()
    return model


def test_random_starts_train_to_the_truth_under_a_users_optimiser(frame):
    batch = thmm.Batch.from_table(frame, track="ID")
    options = STEP | {"threshold": thmm.Threshold("distance_km", "below"), "fits": 8, "fixed": {"step.shape.1": 4.0}}
    model = thmm.THMM.build(batch, **options)
    assert len(model.theta.unique(dim=0)) == 8 == len(model.thresholds().unique())
    assert torch.equal(model.theta, thmm.THMM.build(batch, **options).theta)
    assert not torch.equal(model.theta, thmm.THMM.build(batch, **options, seed=2).theta)
    best = trained(model, batch, 120)(batch, 10).argmax()
    assert model.thresholds()[best].item() == pytest.approx(5, rel=0.2)
    assert_allclose(model.theta[:, model.layout.names.index("step.shape.1")].exp().detach(), 4)


def test_random_effects_train(frame):
    batch = thmm.Batch.from_table(frame, track="ID")
    model = thmm.THMM.build(batch, **STEP, transitions='~ s(ID, bs="re")')
    assert trained(model, batch, 3).effects.ne(0).all() and model.penalty() > 0


def test_a_state_dict_carries_every_scaling(frame):
    rng = np.random.default_rng(0)
    frame = frame.assign(depth=rng.gamma(2, 1, len(frame)), heat=rng.normal(frame["ID"]), sex=frame["ID"] % 2 > 0)
    frame["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.groupby("ID").cumcount(), "h")
    options = {"streams": {"step": "gamma", "heat": "normal"}, "threshold": thmm.Threshold("distance_km", "below")}
    options["transitions"] = "~ C(sex) + heat + s(depth, k=4) + cosinor(hour(time), 24)"
    batch, other = (thmm.Batch.from_table(rows, track="ID") for rows in (frame, frame.query("ID < 4")))
    saved, loaded = (trained(thmm.THMM.build(x, **options, states=2, fits=2), x, 2) for x in (batch, other))
    stream = io.BytesIO()
    torch.save(saved.state_dict(), stream)
    loaded.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    assert torch.equal(loaded.thresholds(), saved.thresholds())
    assert torch.equal(loaded(other), saved(other))
    assert torch.equal(copy.deepcopy(saved)(batch), saved(batch))
    with pytest.raises(RuntimeError, match="another model"):
        thmm.THMM.build(batch, **STEP, fits=2).load_state_dict(saved.state_dict())
    with pytest.warns(UserWarning, match="holds no scaling"):
        loaded.load_state_dict({"theta": saved.theta})


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_the_whole_module_is_saved_and_cast(options):
    columns, mask = padded()
    batch = thmm.Batch(columns | {"depth": columns["depth"] % 3}, mask)
    model, stream = thmm.THMM.build(batch, **STEP | options), io.BytesIO()
    value = model(batch, 3)
    torch.save(model, stream)
    loaded = torch.load(io.BytesIO(stream.getvalue()), weights_only=False)
    assert torch.equal(loaded(batch, 3), value)
    narrow = loaded.to(torch.float32)(batch.to(torch.float32), 3)
    narrow.sum().backward()
    assert narrow.dtype == loaded.theta.grad.dtype == torch.float32
    assert narrow.item() == pytest.approx(value.item(), rel=1e-3)


@pytest.mark.skipif(not hasattr(torch.compiler, "is_compiling"), reason="needs torch 2.3")
@pytest.mark.filterwarnings("ignore")
def test_it_runs_compiled():
    batch = thmm.Batch(*padded())
    model = thmm.THMM.build(batch, **STEP, threshold=near(), fits=2)
    value = torch.compile(model, backend="aot_eager")(batch)
    assert torch.equal(value, model(batch))
    assert torch.equal(*(torch.autograd.grad(x.sum(), model.theta)[0] for x in (value, model(batch))))


def test_a_batch_that_is_changed_in_place_or_first_seen_in_inference_mode_is_still_right():
    columns, mask = padded()
    batch = thmm.Batch(columns, mask)
    model = thmm.THMM.build(thmm.Batch(*padded()), **STEP, threshold=near())
    with torch.inference_mode():
        before = model(batch)
    torch.autograd.functional.hessian(lambda x: functional_call(model, {"theta": x}, batch).sum(), model.theta)
    batch["step"][0, 0] *= 2
    assert before != model(batch) == model(thmm.Batch(columns, mask))


def test_a_result_scores_its_own_table(frame):
    shuffled = frame.assign(time=frame.groupby("ID").cumcount(), ID="tag " + frame["ID"].astype(str)).sample(frac=1)
    result = fit_herd(shuffled, shape="gradual")
    assert result.model(result.data).item() == pytest.approx(result.log_likelihood, abs=1e-8)
    assert result.model.thresholds().item() == pytest.approx(result.thresholds["estimate"].item())
    pd.testing.assert_frame_equal(thmm.Batch.from_table(shuffled, track="ID").to_table(), shuffled)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gate": Net(), "threshold": near()}, "gate= and threshold="),
        ({"transitions": Net(2, 2), "mixtures": 2}, "cannot have mixtures"),
        ({"transitions": Net(2, 2), "initial": "stationary"}, "cannot have initial='stationary'"),
        ({"gate": Net(2)}, r"returned \[4, 5, 2\]. Return logits \[4, 5\]"),
        ({"gate": "step"}, "give a torch.nn.Module"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, words):
    batch = thmm.Batch(*padded())
    with pytest.raises(thmm.InputError, match=words):
        thmm.THMM.build(batch, **STEP, **options)(batch)


def test_bad_batches_and_weights_are_refused():
    columns, mask = padded()
    with pytest.raises(thmm.InputError, match="Track 0 of the mask has padding between"):
        thmm.Batch(columns, ~columns["step"].isnan())
    with pytest.raises(thmm.InputError, match=r"'km' is \[4, 2\]"):
        thmm.Batch(columns | {"km": columns["km"][:, :2]}, mask)
    batch = thmm.Batch(columns | {"animal": torch.tensor([[0], [0], [1], [2]]).expand(4, 5)}, mask)
    model = thmm.THMM.build(batch, **STEP, mixtures=2)
    for weights, words in ([[1, 2]], "here"), ([[1, 1, -1, 1]], "negative"), ([[1, 2, 1, 1]], "whole animals"):
        with pytest.raises(thmm.InputError, match=words):
            model(batch, weights=torch.tensor(weights))


class Cauchy(thmm.Family):
    name = "test_cauchy"

    def parameters(self):
        return {"location": thmm.Normal().parameters()["mean"], "scale": thmm.Normal().parameters()["sd"]}

    def distribution(self, location, scale):
        return torch.distributions.Cauchy(location, scale)

    def cdf(self, x, location, scale):
        return stats.cauchy.cdf(x, location, scale)

    def estimate(self, x, weight):
        location = (weight * x.clamp(-10, 10)).sum(-1)
        return {"location": location, "scale": torch.ones_like(location)}


def test_a_family_with_no_mean_is_ordered_and_collapses_only_when_it_does():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.repeat([6.0, 0, 6, 0], 100) + rng.standard_cauchy(400) / 2})
    result = thmm.fit(table, streams={"x": Cauchy()}, states=2, starts=4, progress=False)
    assert not result.optima["collapsed"].iloc[0] and "collapsed" not in " ".join(result.warnings)
    assert_allclose(result.emissions.query("parameter == 'location'")["estimate"], [0, 6], atol=0.2)
    widths = Cauchy().relative_spread(location=torch.tensor([0.0, 6.0]), scale=torch.tensor([0.5, 1e-6]))
    assert (widths < 1e-3).tolist() == [False, True]
