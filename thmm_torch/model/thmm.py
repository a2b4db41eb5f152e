"""The model: a batch of parameter vectors, and their meaning to a kernel."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thmm_torch.data.dataset import Dataset
from thmm_torch.kernels import reference
from thmm_torch.kernels.choice import choose_kernel
from thmm_torch.kernels.contract import NEVER, Controls, Kernel, Series, Terms, of_sample
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.layout import Layout

FINAL_SHARPNESS = 500.0
# States that no allowed move connects still get a stationary distribution: the one that an even start tends to.
_LEAK = 1e-12
_NARROWEST_STATE = 1e-3


class THMM(nn.Module):
    """A threshold HMM, or a plain one, with a row of `theta` [fits, parameters] for each fit.

    `layout.names` names the columns. Every method that takes a `theta` works on any such batch.
    """

    held: Tensor  # [parameters], NaN where free
    intercept_places: Tensor  # [R, N, N]
    slope_places: Tensor  # [1 or R, C, N, N]
    initial_places: Tensor  # [R, N]
    twins: Tensor  # [disturbed parameters] the place of each one's baseline twin
    constants: Tensor

    def __init__(self, encoding: Encoding, fits: int = 1, with_threshold: bool = True) -> None:
        super().__init__()
        self.encoding, self.spec, self.layout = encoding, encoding.spec, Layout(encoding, with_threshold)
        layout, n = self.layout, self.spec.states
        self.theta = nn.Parameter(torch.from_numpy(np.nan_to_num(layout.held)).repeat(fits, 1))
        # Places index theta with `constants` appended, so one lookup fills diagonals and forbidden moves too.
        zero, never = layout.size, layout.size + 1
        source, target = np.array(layout.moves, dtype=int).reshape(-1, 2).T
        intercepts = np.tile(np.where(np.eye(n), zero, never), (len(layout.intercepts), 1, 1))
        intercepts[:, source, target] = layout.intercepts
        slope_lines = layout.slopes if self.spec.slopes == "regime" else layout.slopes[:1]
        slopes = np.full((*slope_lines.shape[:2], n, n), zero)
        slopes[:, :, source, target] = slope_lines
        initial = np.pad(layout.initial, ((0, 0), (1, 0)), constant_values=zero)
        buffers = {"held": layout.held, "intercept_places": intercepts, "slope_places": slopes, "twins": layout.twins}
        for name, values in (buffers | {"initial_places": initial, "constants": np.array([0.0, NEVER])}).items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)
        self._linear = [name for name, family in encoding.families.items() if family.is_linear and not family.formulas]

    @property
    def groups(self) -> int:
        return len(self.layout.groups)

    def without_threshold(self) -> "THMM":
        return THMM(self.encoding, with_threshold=False).to(self.held.device)

    def forward(self, data: Dataset, sharpness: float = FINAL_SHARPNESS, kernel: Kernel | None = None) -> Tensor:
        """Each fit's log-likelihood [fits]: of the one sample in `data`, or of its own if there is one a fit."""
        fits = len(self.theta)
        if data.samples not in (1, fits):
            raise ValueError(f"There are {data.samples} samples for {fits} fits.")
        controls = self.controls(data, fits)._replace(sharpness=self.theta.new_full((fits,), sharpness))
        controls = controls._replace(sample=torch.arange(fits, device=data.device) % data.samples)
        terms = self.terms(self.theta, data, controls.sample)
        return _ThroughKernel.apply(kernel or choose_kernel("auto", data.device), self.series(data), controls, *terms)

    def controls(self, data: Dataset, fits: int = 1) -> Controls:
        """Those of the finished model, on the first sample."""
        sample = torch.zeros(fits, dtype=torch.int64, device=data.device)
        return Controls(
            sample, self.held.new_full((fits,), FINAL_SHARPNESS), data.floor[: self.groups].expand(fits, -1)
        )

    def series(self, data: Dataset) -> Series:
        samples = max(map(len, data.observations.values()))
        columns = [data.exposure.new_zeros(samples, data.tracks.rows, 0)]
        for stream in self._linear:
            x, present = self._observed(data.observations[stream], stream)
            columns.append(torch.stack(self.encoding.families[stream].features(x), -1) * present[..., None])
        if self.spec.known_states:
            known = data.observations[self.spec.known_states][..., None]
            columns.append((known == torch.arange(self.spec.states, device=data.device)).to(known.dtype))
        covariates = data.designs[self.spec.transitions]
        return Series(
            data.tracks, torch.cat(columns, -1), covariates, data.exposure, data.open_group, data.track_weights
        )

    def terms(self, theta: Tensor, data: Dataset, sample: Tensor) -> Terms:
        fits, n = len(theta), self.spec.states
        weights, log_density = [], theta.new_zeros(fits, 0, n)
        for stream, family in self.encoding.families.items():
            if stream in self._linear:
                weights += family.weights(**self.emission_parameters(theta, stream))
                continue
            x, present = self._observed(of_sample(data.observations[stream], sample), stream)
            term = family.log_density(x[..., None], **self.emission_parameters_by_row(theta, stream, data))
            term = torch.where(present[..., None], term, 0.0)
            log_density = log_density + term if log_density.shape[1] else term
        if self.spec.known_states:
            weights += (
                ((1 - torch.eye(n, dtype=theta.dtype, device=theta.device)) * NEVER).expand(fits, n, n).unbind(-1)
            )
        stacked = torch.stack(weights, -1) if weights else theta.new_zeros(fits, n, 0)
        return self.chain_terms(theta)._replace(weights=stacked, log_density=log_density)

    @property
    def precomputes_densities(self) -> bool:
        return len(self._linear) < len(self.encoding.families)

    def chain_terms(self, theta: Tensor) -> Terms:
        """The terms of the hidden chain alone, with no emissions."""
        padded = self._padded(theta)
        intercepts, slopes = _look_up(padded, self.intercept_places), _look_up(padded, self.slope_places)
        if self.spec.initial == "stationary":
            log_initial = stationary(intercepts.softmax(-1)).clamp(min=1e-100).log()
        else:
            log_initial = _look_up(padded, self.initial_places).log_softmax(-1)
        nothing = theta.new_zeros(len(theta), 0, self.spec.states)
        beta = theta[:, self.layout.size - self.groups :].exp()
        return Terms(nothing.transpose(1, 2), log_initial, intercepts, slopes, beta, nothing)

    def intercepts(self, theta: Tensor) -> Tensor:
        """[fits, R, N, N] the transition logits with covariates at their means."""
        return _look_up(self._padded(theta), self.intercept_places)

    def _padded(self, theta: Tensor) -> Tensor:
        return torch.cat([theta, self.constants.expand(len(theta), -1)], 1)

    def transition_matrices(self, theta: Tensor, covariates: Tensor) -> Tensor:
        """Scaled covariates [rows, C] to Gamma [fits, R, rows or 1, N, N]."""
        return reference.log_transitions(covariates, self.chain_terms(theta)).exp()

    def emission_parameters(self, theta: Tensor, stream: str) -> dict[str, Tensor]:
        """Each [fits, N], with any covariates at their means."""
        return {
            name: link.to_natural(theta[:, first : first + self.spec.states])
            for name, link, first, _ in self._emission_blocks[stream]
        }

    def emission_parameters_by_row(self, theta: Tensor, stream: str, data: Dataset) -> dict[str, Tensor]:
        """Each [fits, rows or 1, N]."""
        parameters, n = {}, self.spec.states
        for name, link, first, design in self._emission_blocks[stream]:
            working = theta[:, None, first : first + n]
            if design:
                slopes = theta[:, first + n : first + n * (1 + len(design.names))].unflatten(1, (-1, n))
                working = working + data.designs[design.formula] @ slopes
            parameters[name] = link.to_natural(working)
        return parameters

    @cached_property
    def _emission_blocks(self) -> dict[str, list[tuple]]:
        return {
            stream: [
                (
                    emission.parameter,
                    family.parameters()[emission.parameter],
                    int(emission.places[0, 0]),
                    emission.design,
                )
                for emission in self.layout.emissions
                if emission.stream == stream
            ]
            for stream, family in self.encoding.families.items()
        }

    def _observed(self, x: Tensor, stream: str) -> tuple[Tensor, Tensor]:
        present = ~x.isnan()
        return torch.where(present, x, self.encoding.families[stream].harmless), present

    def collapsed_states(self, theta: Tensor) -> dict[str, Tensor]:
        """By stream, [fits, N] True where a state has shrunk onto one value and the likelihood has no bound."""
        return {
            stream: ~(family.relative_spread(**self.emission_parameters(theta, stream)) > _NARROWEST_STATE)
            for stream, family in self.encoding.families.items()
        }

    def with_held(self, theta: Tensor) -> Tensor:
        return torch.where(self.held.isnan(), theta, self.held)

    def in_state_order(self, theta: Tensor) -> Tensor:
        """The same fits with states ordered by the first stream's mean."""
        stream, family = next(iter(self.encoding.families.items()))
        order = family.rank(**self.emission_parameters(theta, stream)).argsort(dim=1, stable=True)  # [fits, N]
        fits, layout, result = torch.arange(len(theta), device=theta.device)[:, None], self.layout, theta.clone()

        def places(array: np.ndarray) -> Tensor:
            return torch.as_tensor(array, device=theta.device)

        for line in (places(line) for emission in layout.emissions for line in emission.places):
            result[:, line] = theta[fits, line[order]]
        padded = self._padded(theta)
        source, target = places(np.array(layout.moves, dtype=int).reshape(-1, 2).T)
        if len(layout.moves) == self.spec.states * (self.spec.states - 1):
            for matrix in [*self.intercept_places, *self.slope_places.flatten(0, 1)]:
                result[:, matrix[source, target]] = padded[fits, matrix[order[:, source], order[:, target]]]
        for line in self.initial_places if layout.initial.size else []:
            logits = padded[fits, line[order]]
            result[:, line[1:]] = logits[:, 1:] - logits[:, :1]
        return result


def stationary(gamma: Tensor) -> Tensor:
    """[..., N, N] to [..., N]."""
    n = gamma.shape[-1]
    system = torch.eye(n, dtype=gamma.dtype, device=gamma.device) * (1 + _LEAK) - gamma + 1
    solution = torch.linalg.solve_ex(system.transpose(-1, -2), torch.ones_like(gamma[..., :1]))[0][..., 0]
    return solution / solution.sum(-1, keepdim=True)


def _look_up(padded: Tensor, places: Tensor) -> Tensor:
    return padded.index_select(1, places.flatten()).view(len(padded), *places.shape)


class _ThroughKernel(torch.autograd.Function):
    """Lets autograd use a kernel's own gradient."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, series: Series, controls: Controls, *terms: Tensor) -> Tensor:
        value, ctx.gradient = kernel.value_and_gradient(series, Terms(*terms), controls)
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *(part * upstream.view(-1, *[1] * (part.ndim - 1)) for part in ctx.gradient)
