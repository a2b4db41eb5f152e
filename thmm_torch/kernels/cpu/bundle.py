"""One vector of fits: its inputs, and the pieces of the model that both passes read."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any

from thmm_torch.kernels.cpu import functions
from thmm_torch.kernels.cpu.lanes import Index, Lanes, Writer
from thmm_torch.kernels.cpu.shape import ARRAYS, NO_GROUP, SAFE_LOGIT, SIZES, ProgramShape

Matrix = list[list[Lanes]]
Move = tuple[int, int]


class Arguments:
    """The program's sizes and arrays by name, read from its table of arguments."""

    def __init__(self, writer: Writer) -> None:
        table = {name: writer.arguments.integer(k) for k, name in enumerate(SIZES + ARRAYS)}
        self.size = {name: table[name] for name in SIZES}
        self.array = {name: writer.array_at(table[name]) for name in ARRAYS}


class Record:
    """What the forward pass leaves in scratch memory for one row."""

    def __init__(self, bundle: "Bundle", position: Index) -> None:
        self._scratch = bundle.array["scratch"]
        self._offsets = bundle.shape.record_offsets
        self._shape = bundle.shape
        self._start = position * bundle.shape.row_record

    def load(self, name: str, k: int = 0) -> Lanes:
        return self._scratch.load(self._start + (self._offsets[name] + k))

    def store(self, name: str, k: int, value: Lanes | float) -> None:
        self._scratch.store(self._start + (self._offsets[name] + k), value)

    def density(self, regime: int, j: int) -> Lanes:
        return self.load("density", min(regime, self._shape.emission_sets - 1) * self._shape.states + j)

    def likelihood(self, regime: int, j: int) -> Lanes:
        """Load the regime's probability times the state's density."""
        if self._shape.emission_sets > 1:
            return self.load("likelihood", regime * self._shape.states + j)
        return self.density(regime, j) * self.load("share", regime) if self._shape.groups else self.density(regime, j)

    def group(self) -> Lanes | None:
        return self.load("group") if self._shape.groups > 1 else None

    def has_group(self) -> Any:
        return self.load("exposure").test(">", NO_GROUP)


class Bundle:
    """The fits that share one SIMD vector, with the addresses of their inputs."""

    def __init__(self, writer: Writer, shape: ProgramShape, arguments: Arguments, number: Index) -> None:
        self.writer = writer
        self.shape = shape
        self.size = arguments.size
        self.array = arguments.array
        self.states = range(shape.states)
        self.moves = [(i, j) for i, j in product(self.states, repeat=2) if i != j]
        # Spare lanes repeat the last fit.
        self.fits = [(number * shape.lanes + lane).at_most(self.size["fits"] - 1) for lane in range(shape.lanes)]
        self.feature_starts = [self.array["sample"].integer(fit) * self.size["feature_stride"] for fit in self.fits]
        self.exposure_indices = [self.array["exposure_index"].integer(fit) for fit in self.fits]
        self.exposure_starts = [index * self.size["rows"] for index in self.exposure_indices]
        self._share_features = self._all_alike(self.feature_starts)
        self._share_exposure = self._all_alike(self.exposure_starts)
        self.row_starts = [fit * self.size["rows"] for fit in self.fits]
        self.density_starts = [start * (shape.emission_sets * shape.states) for start in self.row_starts]
        self.offsets = shape.input_offsets
        width = shape.terms + shape.groups
        self.inputs = writer.local_array(width)
        with writer.loop(0, width) as k:
            self.inputs.store(k, self.array["inputs"].gather([fit * width for fit in self.fits], k))
        self.track_size = shape.track_covariates * shape.states**2
        self.track_slopes = writer.local_array(self.track_size)
        regimes = range(shape.regimes)
        self.initial = [[self.inputs.load(self.initial_at(r, j)).exp() for j in self.states] for r in regimes]
        self._odds = [
            {move: self.inputs.load(self.intercept_at(r, *move)).exp() for move in self.moves} for r in regimes
        ]
        self.fixed_gamma = [] if shape.all_covariates else [self._normalised(odds) for odds in self._odds]

    def _all_alike(self, starts: Sequence[Index]) -> Any:
        return reduce(self.writer.both, [start.test("==", starts[0]) for start in starts])

    def weight_at(self, regime: int, j: int, feature: int) -> int:
        return (regime * self.shape.states + j) * self.shape.features + feature

    def initial_at(self, regime: int, j: int) -> int:
        return self.offsets["log_initial"] + regime * self.shape.states + j

    def intercept_at(self, regime: int, i: int, j: int) -> int:
        return self.offsets["intercepts"] + (regime * self.shape.states + i) * self.shape.states + j

    def slope_at(self, regime: int, covariate: int, i: int, j: int) -> int:
        matrix = min(regime, self.shape.slope_sets - 1) * self.shape.covariates + covariate
        return self.offsets["slopes"] + (matrix * self.shape.states + i) * self.shape.states + j

    def track_slope_at(self, covariate: int, i: int, j: int) -> int:
        return (covariate * self.shape.states + i) * self.shape.states + j

    def track_starts(self, track: Index) -> list[Index]:
        """Return the address of each lane's part of an array like `Terms.track_slopes`."""
        return [(fit * self.size["tracks"] + track) * self.track_size for fit in self.fits]

    def enter_track(self, track: Index) -> Lanes:
        """Load the track's own slopes. Returns 1 where they cannot make the odds overflow, else 0."""
        starts = self.track_starts(track)
        reach = self.writer.lanes(0.0)
        for e, move in product(range(self.shape.track_covariates), self.moves):
            slope = self.array["track_slopes"].gather(starts, self.track_slope_at(e, *move))
            self.track_slopes.store(self.track_slope_at(e, *move), slope)
            term = slope * self.array["covariate_reach"].broadcast(self.shape.covariates + e)
            reach = reach.at_least(term.at_least(term * -1.0))
        return self.writer.lanes(1.0).unless((reach * self.shape.track_covariates).test(">", SAFE_LOGIT / 3), 0.0)

    def density_at(self, regime: int, row: Index, j: int) -> Index:
        return (self.size["rows"] * regime + row) * self.shape.states + j

    def logits_are_safe(self) -> Lanes:
        """Return 1 where no transition odds can overflow, else 0."""
        largest = self.writer.lanes(0.0)
        for regime, move in product(range(self.shape.regimes), self.moves):
            reach = []
            for c in range(self.shape.covariates):
                term = self.inputs.load(self.slope_at(regime, c, *move)) * self.array["covariate_reach"].broadcast(c)
                reach.append(term.at_least(term * -1.0))
            largest = largest.at_least(self.writer.total(reach))
            largest = largest.at_least(self.inputs.load(self.intercept_at(regime, *move)))
        return self.writer.lanes(1.0).unless(largest.test(">", SAFE_LOGIT), 0.0)

    def _read(self, alike: Any, starts: Sequence[Index], wanted: Sequence[tuple[str, Index]]) -> list[Lanes]:
        """Read numbers by one load for all lanes where they use the same data, and else by one for each."""
        cells = self.writer.cells(len(wanted))
        with self.writer.branch(alike) as (shared, separate):
            with shared:
                for cell, (name, offset) in zip(cells, wanted, strict=True):
                    cell.set(self.array[name].broadcast(starts[0] + offset))
            with separate:
                for cell, (name, offset) in zip(cells, wanted, strict=True):
                    cell.set(self.array[name].gather(starts, offset))
        return [cell.get() for cell in cells]

    def features(self, row: Index) -> list[Lanes]:
        count = self.shape.linear_features + self.shape.expression.features
        return self._read(
            self._share_features, self.feature_starts, [("features", row * count + f) for f in range(count)]
        )

    def weights(self, regime: int, j: int) -> list[Lanes]:
        return [self.inputs.load(self.weight_at(regime, j, f)) for f in range(self.shape.features)]

    def expression_values(self, features: list[Lanes], regime: int, j: int) -> list[Lanes]:
        linear = self.shape.linear_features
        return functions.evaluate(
            self.writer, self.shape.expression, features[linear:], self.weights(regime, j)[linear:]
        )

    def exposure_and_group(self, row: Index) -> tuple[Lanes, Lanes | None]:
        """Read the row's exposure, and its group if there are several."""
        wanted = [("exposure", row), ("group", row)] if self.shape.groups > 1 else [("exposure", row)]
        exposure, *group = self._read(self._share_exposure, self.exposure_starts, wanted)
        return exposure, group[0].from_integer() if group else None

    def covariates(self, row: Index) -> list[Lanes]:
        count = self.shape.all_covariates
        return [self.array["covariates"].broadcast(row * count + c) for c in range(count)]

    def of_group(self, name: str, group: Lanes | None) -> Lanes:
        """Load each lane's beta, sharpness or floor for its own group."""
        value = self.inputs.load(self.offsets[name])
        if group is None:
            return value
        for g in range(1, self.shape.groups):
            value = value.unless(group.test("==", float(g)), self.inputs.load(self.offsets[name] + g))
        return value

    def covariate_odds(self, row: Index, regime: int) -> dict[Move, Lanes]:
        """Return the factor by which the row's covariates multiply the odds of each move."""
        covariates = self.covariates(row)
        factors = {}
        for move in self.moves if covariates else ():
            slopes = [self.inputs.load(self.slope_at(regime, c, *move)) for c in range(self.shape.covariates)]
            slopes += [
                self.track_slopes.load(self.track_slope_at(e, *move)) for e in range(self.shape.track_covariates)
            ]
            factors[move] = self.writer.dot(slopes, covariates).bounded_exp()
        return factors

    def build_gamma(self, record: Record, regime: int, factors: dict[Move, Lanes]) -> Matrix:
        if not self.shape.all_covariates:
            return self.fixed_gamma[regime]
        gamma = self._normalised({move: self._odds[regime][move] * factors[move] for move in self.moves})
        n = self.shape.states
        for i, j in product(self.states, repeat=2):
            record.store("gamma", (regime * n + i) * n + j, gamma[i][j])
        return gamma

    def recall_gamma(self, record: Record, regime: int, i: int) -> list[Lanes]:
        if not self.shape.all_covariates:
            return self.fixed_gamma[regime][i]
        n = self.shape.states
        return [record.load("gamma", (regime * n + i) * n + j) for j in self.states]

    def _normalised(self, odds: dict[Move, Lanes]) -> Matrix:
        stay = [
            (self.writer.total([odds[i, j] for j in self.states if j != i]) + 1.0).reciprocal() for i in self.states
        ]
        return [[stay[i] if i == j else odds[i, j] * stay[i] for j in self.states] for i in self.states]

    def in_each_regime(self, record: Record, work: Callable[[int], None]) -> None:
        """Do the baseline's work, and the disturbed regime's if any lane needs it.

        The second only adds to the first, and adds zeros in the other lanes, so no fit depends on its neighbours.
        """
        work(0)
        if self.shape.groups:
            with self.writer.only_if(self.writer.any_lane(self.needs_both_regimes(record))):
                work(1)

    def needs_both_regimes(self, record: Record) -> Any:
        if self.shape.job == "gains":
            return record.has_group()
        return record.load("share", 1).test("!=", 0.0)
