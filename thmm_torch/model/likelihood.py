"""From a kernel's terms to a log-likelihood that autograd can differentiate, with or without latent classes."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.kernels import reference
from thmm_torch.kernels.contract import Controls, Kernel, Series, Terms
from thmm_torch.model.derivatives import quickly

# A class this improbable adds nothing to the gradient, and a weight of exactly 0 lets the kernel skip its tracks.
_NEGLIGIBLE_POSTERIOR = 1e-13


class LatentClasses(NamedTuple):
    """The classes that animals may be in. Each is in one throughout, and the likelihood sums over which."""

    terms: dict[str, Tensor]  # the fields of `Terms` that differ by class, each [fits, K, ...]
    log_weights: Tensor  # [fits, K]


class Animals(NamedTuple):
    """Which tracks are whose."""

    of_track: Tensor  # [tracks]
    track_order: Tensor  # [tracks] animal by animal
    track_counts: Tensor  # [animals]
    first_track: Tensor  # [animals]

    @classmethod
    def of(cls, data: Dataset) -> "Animals":
        of_track = data.timeline.animal[data.tracks.starts[:-1]]
        _, first_track, counts = np.unique(of_track, return_index=True, return_counts=True)
        arrays = of_track, np.argsort(of_track, kind="stable"), counts, first_track
        return cls(*(torch.from_numpy(array).to(data.device) for array in arrays))

    def total(self, by_track: Tensor) -> Tensor:
        """Sum values [fits, tracks] to [fits, animals]. Unlike index_add, this sums in a fixed order on a GPU."""
        ordered = by_track.T.index_select(0, self.track_order)
        return torch.segment_reduce(ordered, "sum", lengths=self.track_counts, unsafe=True).T


class Likelihood(NamedTuple):
    """A batch of fits, ready for a kernel."""

    series: Series
    animals: Animals
    terms: Terms
    controls: Controls
    classes: LatentClasses | None
    class_of_animal: Tensor | None = None  # [animals] once they are drawn or decoded, for one fit

    def differentiable(self, kernel: Kernel) -> Tensor:
        """Give the log-likelihood [fits]. The kernel gives first derivatives, and the definition all others."""
        data = self.series.features, self.series.covariates, self.series.exposure, self.controls.track_weights
        if any(tensor.requires_grad for tensor in data) and torch.is_grad_enabled():
            return self.defined()
        by_class = [*self.classes.terms.values(), self.classes.log_weights] if self.classes else []
        return quickly(partial(self._through, kernel), self._defined_at, *self.terms, *by_class)

    def defined(self) -> Tensor:
        """Give the log-likelihood [fits] by the definition, which is slow but has every derivative."""
        if self.classes is None:
            return reference.log_likelihood(self.series, self.terms, self.controls)
        terms, controls = self._by_class()
        steps = reference.log_steps(self.series, terms, controls)
        by_track = reference.track_log_likelihoods(steps, self.series.tracks)
        totals = by_track.new_zeros(len(by_track), len(self.animals.first_track))
        by_animal = totals.index_add(1, self.animals.of_track, by_track).unflatten(0, (len(self.terms.beta), -1))
        return self._total(by_animal + self.classes.log_weights[..., None])

    def _defined_at(self, *tensors: Tensor) -> Tensor:
        count = len(self.terms)
        classes = self.classes
        if classes:
            classes = LatentClasses(dict(zip(classes.terms, tensors[count:-1], strict=True)), tensors[-1])
        return self._replace(terms=Terms(*tensors[:count]), classes=classes).defined()

    def _through(self, kernel: Kernel) -> Tensor:
        if not torch.is_grad_enabled():
            return self.value(kernel)
        if self.classes is None:
            return _ThroughKernel.apply(kernel, self.series, self.controls, *self.terms)
        joint = self.log_joint(kernel)
        # By Fisher's identity the gradient is that of each class, weighted by its posterior for the animal.
        weighted = _ThroughKernel.apply(kernel, self.series, *self._by_posterior(joint)).view(len(joint), -1).sum(1)
        return self._total(joint) + (weighted - weighted.detach())

    def value(self, kernel: Kernel) -> Tensor:
        """Give the log-likelihood [fits] with no gradient, at about half the cost."""
        if self.classes is None:
            return kernel.track_values(self.series, self.terms, self.controls).sum(1)
        return self._total(self.log_joint(kernel))

    def log_joint(self, kernel: Kernel) -> Tensor:
        """Give log P(class, the animal's data) [fits, K, animals], differentiable by the classes' weights alone."""
        assert self.classes is not None
        terms, controls = self._by_class()
        included = controls._replace(track_weights=(controls.track_weights > 0).to(controls.track_weights.dtype))
        by_track = kernel.track_values(self.series, Terms(*(term.detach() for term in terms)), included)
        return (
            self.animals.total(by_track).unflatten(0, (len(self.terms.beta), -1)) + self.classes.log_weights[..., None]
        )

    def weighted_by_posterior(self, kernel: Kernel) -> tuple[Terms, Controls]:
        """Kernel inputs [fits * K] whose sums over each fit's classes are posterior expectations."""
        if self.classes is None:
            return self.terms, self.controls
        controls, *terms = self._by_posterior(self.log_joint(kernel))
        return Terms(*terms), controls

    def gate_logits(self) -> Tensor:
        """The logit of each row's chance of being disturbed, as [fits, rows]."""
        return reference.gate_logits(self.series, self.terms, self.controls)

    def is_beyond(self) -> Tensor:
        """Whether the measured exposure lies beyond the threshold or the half-way point, as [fits, rows]."""
        as_measured = self.terms._replace(gate_logit=self.terms.gate_logit[:, :0])
        return reference.gate_logits(self.series, as_measured, self.controls) > 0

    def log_transitions(self) -> Tensor:
        """Give log P(regime and state | the state before) [R, rows, N, N] for one fit, given its animals' classes."""
        series = self.series
        logit = self.gate_logits()
        found = reference.log_regime_transitions(series, self.terms, logit)[0]
        if self.classes is not None and self.class_of_animal is not None:
            class_of_row = self.class_of_animal[self.animals.of_track[series.tracks.track_of_row], None, None]
            for k in range(1, self.classes.log_weights.shape[1]):
                terms = self.terms._replace(**{name: values[:, k] for name, values in self.classes.terms.items()})
                found = torch.where(class_of_row == k, reference.log_regime_transitions(series, terms, logit)[0], found)
        return found

    def with_animals_beta(self, beta: Tensor) -> "Likelihood":
        """Give one fit's animals known thresholds [animals, G]. Each row's beta goes into its exposure."""
        series = self.series
        controls = self.controls
        index = self.controls.exposure_index
        exposure = series.exposure[index]
        column = series.group[index].clamp(min=0)
        group = series.group[index].masked_fill(exposure <= controls.floor.gather(1, column), -1)
        exposure = exposure * beta[self.animals.of_track[series.tracks.track_of_row], column]
        floor = torch.full_like(controls.floor, -torch.inf)
        terms = self.terms._replace(beta=torch.ones_like(beta[:1]))
        controls = controls._replace(exposure_index=torch.zeros_like(index), floor=floor)
        return Likelihood(replace(series, exposure=exposure, group=group), self.animals, terms, controls, None)

    def _by_class(self) -> tuple[Terms, Controls]:
        assert self.classes is not None
        count = self.classes.log_weights.shape[1]
        terms = Terms(*(term.repeat_interleave(count, 0) for term in self.terms))
        by_class = {name: values.flatten(0, 1) for name, values in self.classes.terms.items()}
        return terms._replace(**by_class), Controls(*(control.repeat_interleave(count, 0) for control in self.controls))

    def _by_posterior(self, joint: Tensor) -> tuple[Any, ...]:
        terms, controls = self._by_class()
        posterior = joint.detach().softmax(1).flatten(0, 1).index_select(1, self.animals.of_track)
        weights = controls.track_weights * posterior.masked_fill(posterior < _NEGLIGIBLE_POSTERIOR, 0.0)
        return controls._replace(track_weights=weights), *terms

    def _total(self, joint: Tensor) -> Tensor:
        weights = self.controls.track_weights.index_select(1, self.animals.first_track)
        return (joint.logsumexp(1) * weights).sum(1)


class _ThroughKernel(torch.autograd.Function):
    """Lets autograd use a kernel's own gradient, for first derivatives alone."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, series: Series, controls: Controls, *terms: Tensor) -> Tensor:
        value, ctx.gradient = kernel.value_and_gradient(series, Terms(*terms), controls)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        parts = zip(ctx.gradient, ctx.needs_input_grad[3:], strict=True)
        scaled = (part * upstream.view(-1, *[1] * (part.ndim - 1)) if needed else None for part, needed in parts)
        return None, None, None, *scaled
