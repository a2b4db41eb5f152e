"""The model as a torch module: a batch of fits that a user's own optimiser or Trainer can move."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from thmm_torch.combinations import in_use, refuse_conflicts
from thmm_torch.data.dataset import ByRow, Dataset
from thmm_torch.data.rows import RowOptions
from thmm_torch.data.threshold import Threshold
from thmm_torch.data.zone import Zone
from thmm_torch.errors import InputError
from thmm_torch.kernels.choice import choose_kernel
from thmm_torch.kernels.contract import Kernel
from thmm_torch.model import state
from thmm_torch.model.assembly import Assembly, Bound, FitControls
from thmm_torch.model.batch import Batch
from thmm_torch.model.components.chain import INTERCEPTS
from thmm_torch.model.components.gate import FINAL_SHARPNESS
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.families import Family
from thmm_torch.model.inputs import Encoded
from thmm_torch.model.networks import NetworkGate, logits_by_row, with_transition_logits
from thmm_torch.model.penalties import LOG_BETA
from thmm_torch.model.reading import read_rows
from thmm_torch.model.spec import ModelSpec
from thmm_torch.model.starts import random_starts
from thmm_torch.model.transforms import in_transform
from thmm_torch.options import check_integer, check_number
from thmm_torch.reading.table import Source

_SCALING = "_extra_state"  # torch's name for it in a state_dict


class THMM(Assembly):
    """A threshold HMM, or a plain one, that holds many fits. Make one with `THMM.build`.

    Attributes:
        theta: The parameters [fits, P], on unbounded scales. `layout.names` names the columns.
        effects: Any random effects [fits, animals, Q], which `effect_layout.names` names.
    """

    effects: Tensor

    def __init__(self, encoding: Encoding, fits: int = 1, with_threshold: bool = True) -> None:
        super().__init__(encoding, with_threshold)
        self.row_options: RowOptions | None = None  # how to find the tracks of a table that it is called with
        self._encoded: WeakKeyDictionary[Batch, tuple[list[Any], Encoded]] = WeakKeyDictionary()
        self.theta = nn.Parameter(self.fixed.nan_to_num().repeat(fits, 1))
        if self.effect_layout.size:
            self.effects = nn.Parameter(self.no_effects(fits))
        else:
            self.register_buffer("effects", self.no_effects(fits), persistent=False)

    @classmethod
    def build(
        cls,
        batch: Batch,
        *,
        streams: Mapping[str, str | Family | Mapping[str, Any]],
        states: int = 3,
        transitions: str | nn.Module = "~ 1",
        threshold: Threshold | Zone | Mapping[str, Any] | Sequence[Any] | None = None,
        gate: nn.Module | None = None,
        mixtures: int = 1,
        slopes: str = "shared",
        initial: str = "shared",
        known_states: str | None = None,
        fixed: Mapping[str, Any] | None = None,
        forbidden: Sequence[str] = (),
        fits: int = 1,
        seed: int = 1,
    ) -> "THMM":
        """Build a model on the batch's device, with its scaling and its random starts taken from the batch.

        The model's options are those of `fit`, and these.

        Args:
            batch: The tracks.
            transitions: A formula, or a module that maps a batch to logits [tracks, T, N, N]. Their softmax is the
                baseline's matrix for the move into each row. The disturbed regime adds intercepts of its own.
            gate: In place of `threshold`, a module that maps a batch to logits [tracks, T] of the disturbed regime.
                Either module may put an axis of fits first.
            fits: How many sets of parameters to hold, each from its own start.
            seed: Of the starts.

        Examples:
            >>> near = thmm.Threshold("km", "below")
            >>> model = thmm.THMM.build(batch, streams={"step": "gamma"}, states=2, threshold=near, fits=64)
        """
        if not isinstance(batch, Batch):
            raise InputError(f"THMM.build takes a Batch, not {type(batch).__name__}. See thmm.Batch.from_table.")
        if not isinstance(gate, nn.Module | None):
            raise InputError(f"gate is {gate!r}; give a torch.nn.Module, or a Threshold as threshold=.")
        fits = check_integer("fits", fits, 1)
        network = transitions if isinstance(transitions, nn.Module) else None
        formula = "~ 1" if isinstance(transitions, nn.Module) else transitions
        constraints = known_states, fixed or {}, forbidden
        spec = ModelSpec(streams, states, formula, threshold, slopes, initial, *constraints, mixtures)  # type: ignore[arg-type]
        _check_networks(spec, gate, network)
        rows = read_rows(batch.to_table(), batch.options, spec.threshold)
        model = cls(Encoding.learn(spec, rows.table, rows.timeline, batch.options.track, rows))
        model.row_options = batch.options
        data = Encoded.of(model, batch).bound.data
        model._assemble_with(model.encoding, gate, network)
        model.hold(random_starts(model, data, fits, check_integer("seed", seed, 0)), model.no_effects(fits))
        return model.to(batch.device)

    def hold(self, theta: Tensor, effects: Tensor) -> None:
        """Take these fits [fits, P] and their random effects, of any number, in place of its own."""
        self.theta.data = theta.detach().to(self.theta, copy=True)
        self.effects.data = effects.detach().to(self.theta, copy=True)
        self.zero_grad()

    @property
    def has_networks(self) -> bool:
        """Whether a user's module is its gate or its transitions."""
        return self._networks != (None, None)

    @property
    def _networks(self) -> tuple[nn.Module | None, nn.Module | None]:
        gate = dict(self.gate.named_children()).get("network") if self.gate else None
        return gate, dict(self.transitions.named_children()).get("network")

    def _assemble_with(self, encoding: Encoding, gate: nn.Module | None, transitions: nn.Module | None) -> None:
        with_threshold = self.gate is not None
        self.assemble(encoding, with_threshold, None if gate is None else NetworkGate(gate))
        if transitions is not None:
            self.transitions.network = transitions
            is_the_networks = self.layout.mask(INTERCEPTS)
            self.fixed = self.fixed.masked_fill(is_the_networks, 0.0)
            self.is_free = self.is_free & ~is_the_networks
        self._encoded.clear()

    def forward(
        self,
        data: Batch | Dataset | Source,
        sharpness: float | Tensor = FINAL_SHARPNESS,
        kernel: Kernel | None = None,
        *,
        weights: Tensor | None = None,
    ) -> Tensor:
        """Give each fit's log-likelihood [fits], with no penalty.

        Args:
            data: A batch, or a table like the one that the model was built from.
            sharpness: The slope b of a step's gate, as one number or [fits]. Train from a low one up to 500.
            weights: How often each fit counts each track, [fits, tracks]. Multinomial counts make bootstrap replicates.
        """
        if _is_compiling():  # the kernels are compiled already, and torch cannot look inside them
            return torch.compiler.disable(self._forward)(data, sharpness, kernel, weights)
        return self._forward(data, sharpness, kernel, weights)

    def _forward(self, data: Any, sharpness: float | Tensor, kernel: Kernel | None, weights: Tensor | None) -> Tensor:
        if isinstance(data, Dataset):
            bound = self._weighted(self.bind(data), weights, len(data.tracks), slice(None))
            return self._value(bound, sharpness, kernel, self._networks_logits(None, None))
        batch = data if isinstance(data, Batch) else self._as_batch(data)
        encoded = self._encode(batch)
        bound = self._weighted(encoded.connected(self, batch), weights, len(batch), encoded.batch_track)
        return self._value(bound, sharpness, kernel, self._networks_logits(batch, encoded.cells))

    def _value(
        self, bound: Bound, sharpness: float | Tensor, kernel: Kernel | None, logits: list[Tensor | None]
    ) -> Tensor:
        data = bound.data
        fits = len(self.theta)
        samples = data.samples
        if samples not in (1, fits):
            raise ValueError(f"There are {samples} samples for {fits} fits.")
        theta = self.with_fixed(self.theta) if self.spec.fixed or self.has_networks else self.theta
        floor = data.floor[: self.groups].expand(fits, -1)
        if LOG_BETA in self.layout and not self.is_step:  # a step at infinity is off already, but a curve is NaN
            is_off = self.layout.get(theta, LOG_BETA) == -torch.inf
            floor = floor.masked_fill(is_off, torch.inf)
            theta = theta.masked_fill((theta == -torch.inf) & self.layout.is_of_the_gate, 0.0)
        sample = torch.arange(fits, device=data.device) % samples
        controls = FitControls(sample, self._sharpness(sharpness), floor, self.effects)
        gate_logits, transition_logits = logits
        if gate_logits is not None:
            bound = bound._replace(data=replace(data, gate_data=ByRow(gate_logits.expand(fits, -1))))
        if transition_logits is None:
            value = self.log_likelihood(theta, bound, controls, kernel or choose_kernel("auto", data.device))
        else:
            likelihood = self.likelihood(theta, bound, controls)
            value = likelihood._replace(terms=with_transition_logits(likelihood.terms, transition_logits)).defined()
        return value.to(theta.dtype)

    def _sharpness(self, sharpness: float | Tensor) -> Tensor:
        fits = len(self.theta)
        if not isinstance(sharpness, Tensor):
            return self.fixed.new_full((fits,), check_number("sharpness", sharpness, 0))
        if sharpness.shape not in ((), (1,), (fits,)):
            raise InputError(f"sharpness is {list(sharpness.shape)}; give one number, or one for each of {fits} fits.")
        return sharpness.to(self.fixed).expand(fits)

    def _as_batch(self, table: Source) -> Batch:
        if self.row_options is None:
            raise InputError("This model does not know a table's tracks. Give it thmm.Batch.from_table(table, ...).")
        return Batch.from_table(table, **vars(self.row_options))

    def _encode(self, batch: Batch) -> Encoded:
        """Encode a batch once, and again only when it has been changed in place or the model has moved."""
        tensors = batch.mask, *batch.columns.values()
        stamp = [self.fixed.device, self.fixed.dtype, *((id(x), x.is_inference() or x._version) for x in tensors)]
        if batch not in self._encoded or self._encoded[batch][0] != stamp:
            self._encoded[batch] = stamp, Encoded.of(self, batch)
        return self._encoded[batch][1]

    def _weighted(self, bound: Bound, weights: Tensor | None, tracks: int, own_tracks: Tensor | slice) -> Bound:
        if weights is None:
            return bound
        weights = torch.atleast_2d(torch.as_tensor(weights)).to(self.fixed)
        if weights.shape not in ((1, tracks), (len(self.theta), tracks)):
            raise InputError(
                f"weights is {list(weights.shape)}; give [fits, tracks], here {[len(self.theta), tracks]}."
            )
        weights = weights[:, own_tracks]
        if not in_transform():  # which may not look at values
            if not (weights.isfinite() & (weights >= 0)).all():
                raise InputError("weights holds a negative or missing number; give counts of 0 or more.")
            of_animal = weights[:, bound.animals.first_track[bound.animals.of_track]]
            if self.latent and (weights != of_animal).any():
                raise InputError(f"{self.latent.option} sums over whole animals, so give each one's tracks one weight.")
        return bound._replace(data=replace(bound.data, track_weights=weights))

    def _networks_logits(self, batch: Batch | None, cells: Tensor | None) -> list[Tensor | None]:
        """Run the networks, to the gate's logits [fits or 1, rows] and the transitions' [fits or 1, rows, N, N]."""
        if not self.has_networks:
            return [None, None]
        if batch is None or cells is None:
            raise InputError("This model's networks read a Batch, so call it with one.")
        batch = batch.to(self.fixed.device).with_tidy_padding()
        shapes = {"gate": batch.mask.shape, "transitions": (*batch.mask.shape, self.spec.states, self.spec.states)}
        found: list[Tensor | None] = [None, None]
        for k, (network, (option, shape)) in enumerate(zip(self._networks, shapes.items(), strict=True)):
            if network is not None:
                logits = logits_by_row(option, network(batch), tuple(shape), len(self.theta), cells).to(self.fixed)
                if not in_transform() and logits.isnan().any():
                    raise InputError(f"The network in {option}= gave NaN on a real row. Is an input missing there?")
                found[k] = logits
        return found

    def controls(self, data: Dataset, fits: int = 1) -> FitControls:
        """Return the controls of the finished model, on the first sample."""
        sample = torch.zeros(fits, dtype=torch.int64, device=data.device)
        floor = data.floor[: self.groups].expand(fits, -1)
        effects = self.effects[:1].detach().expand(fits, -1, -1)
        return FitControls(sample, self._sharpness(FINAL_SHARPNESS)[:1].expand(fits), floor, effects)

    def thresholds(self) -> Tensor:
        """Give the thresholds [fits, groups] in the units of their column, in the order of `group_names`."""
        if self.gate is None or LOG_BETA not in self.layout:
            return self.theta[:, :0]
        raw = (-self.layout.get(self.theta, LOG_BETA)).exp() * self.gate.span + self.gate.lowest
        return 1 / raw if self.gate.threshold.is_distance else raw

    def penalty(self) -> Tensor:
        """Give the penalty [fits] on any smooths and random effects, at the smoothing parameters in `theta`."""
        return self.roughness(self.with_fixed(self.theta), self.effects)

    def get_extra_state(self) -> Tensor:
        """Put in the `state_dict` all that was learned from the data: scalings, knots, levels and animals."""
        return state.packed(self)

    def set_extra_state(self, scaling: Tensor) -> None:
        """Do nothing. `_load_from_state_dict` has taken the scaling, as parts must be remade before they are loaded."""

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        if prefix + _SCALING in state_dict:
            self._adopt_scaling(state_dict[prefix + _SCALING])
        elif prefix + "theta" in state_dict:
            warnings.warn(
                "This state_dict holds no scaling, as those of 0.3 and earlier do not. Its parameters keep their "
                "meaning only in a model that was built on the same rows.",
                stacklevel=4,
            )
            for name, own in self.state_dict(prefix=prefix).items():
                if name.removeprefix(prefix) in (_SCALING, "gate.lowest", "gate.span"):
                    state_dict.setdefault(name, own)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _adopt_scaling(self, scaling: Tensor) -> None:
        if torch.equal(scaling.cpu(), state.packed(self)):
            return
        try:
            encoding = state.unpacked(self, scaling)
        except ValueError as error:
            raise RuntimeError(f"This state_dict is of another model: {error}.") from None
        self._assemble_with(encoding, *self._networks)
        networks = {part for network in self._networks if network is not None for part in network.modules()}
        for part in set(self.modules()) - networks:
            for name, buffer in part.named_buffers(recurse=False):
                dtype = self.theta.dtype if buffer.is_floating_point() else None
                setattr(part, name, buffer.to(self.theta.device, dtype))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the encoded batches, which would put the data in a saved or copied model."""
        return {name: value for name, value in vars(self).items() if name not in ("_encoded", "_compiled_call_impl")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_encoded": WeakKeyDictionary()})


def _is_compiling() -> bool:
    return hasattr(torch.compiler, "is_compiling") and torch.compiler.is_compiling()  # it came with torch 2.3


def _check_networks(spec: ModelSpec, gate: nn.Module | None, transitions: nn.Module | None) -> None:
    if (gate is not None or transitions is not None) and not spec.moves:
        raise InputError("A network acts on how states follow each other, so it needs 2 or more connected states.")
    held = [name for name in spec.fixed if ">" in str(name).split(".")[0]]
    chosen = in_use(
        gate_network=gate is not None and "gate=",
        transitions_network=transitions is not None and "a network as transitions=",
        threshold=spec.threshold is not None and "threshold=",
        stationary=spec.initial == "stationary" and "initial='stationary'",
        fixed_transition=held and f"fixed[{held[0]!r}]",
    )
    refuse_conflicts(spec.chosen | chosen)
