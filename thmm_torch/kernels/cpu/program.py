"""The fused forward-backward program, written out for one model shape with a fit in each SIMD lane.

It works with rescaled probabilities, which is exact to rounding while every predicted state probability stays
above SAFE_PROBABILITY. Each fit's smallest is reported, so the caller can redo the rare others in log space.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Literal

from thmm_torch.kernels.contract import Shape
from thmm_torch.kernels.cpu.lanes import LOWEST_EXPONENT, Cell, Index, Lanes, Writer

# What `exp` flushes to zero, divided twice by this, is still far below rounding error.
SAFE_PROBABILITY = math.exp(-320)
_SAFE_LOGIT = 300.0

SIZES = ("fits", "rows", "segments", "block", "bins", "feature_stride", "weight_stride")
ARRAYS = (
    *("segment_starts", "track_starts", "features", "covariates", "covariate_reach", "exposure", "group"),
    *("track_weights", "bin_of_row", "sample", "inputs", "log_density", "outputs", "posterior", "binned"),
    *("ticket", "scratch"),
)

Matrix = list[list[Lanes]]


@dataclass(frozen=True)
class ProgramShape(Shape):
    """All that the program is specialised for. A fit's inputs are its terms, its sharpness and its floors."""

    job: Literal["gradient", "counts", "gains"]
    lanes: int

    @property
    def row_record(self) -> int:
        """Vectors that the forward pass leaves for the backward pass, a row."""
        return 2 * self.states + 2 * bool(self.groups) + self.regimes * self.states**2 * bool(self.covariates)

    @property
    def per_bin(self) -> int:
        return {"gradient": 0, "counts": 2 * self.states**2, "gains": 1}[self.job]


def write_program(shape: ProgramShape) -> str:
    """LLVM source. Threads that run it share the work, a bundle of fits by a segment of tracks at a time."""
    writer = Writer(shape.lanes)
    arguments = _Arguments(writer)
    bundles = (arguments.size["fits"] + (shape.lanes - 1)) // shape.lanes
    with writer.repeat(arguments.array["ticket"].take_ticket, bundles * arguments.size["segments"]) as ticket:
        segment = ticket // bundles
        _Bundle(writer, shape, arguments, ticket - segment * bundles).run(segment)
    return writer.finish()


class _Arguments:
    def __init__(self, writer: Writer) -> None:
        table = {name: writer.arguments.integer(k) for k, name in enumerate(SIZES + ARRAYS)}
        self.size = {name: table[name] for name in SIZES}
        self.array = {name: writer.array_at(table[name]) for name in ARRAYS}


class _Bundle:
    """The work on one vector of fits."""

    def __init__(self, writer: Writer, shape: ProgramShape, arguments: _Arguments, bundle: Index) -> None:
        self.writer, self.shape, self.bundle = writer, shape, bundle
        self.size, self.array = arguments.size, arguments.array
        self.states = range(shape.states)
        # Spare lanes repeat the last fit.
        self.fits = [(bundle * shape.lanes + lane).at_most(self.size["fits"] - 1) for lane in range(shape.lanes)]
        self.samples = [self.array["sample"].integer(fit) for fit in self.fits]
        self.feature_starts = [sample * self.size["feature_stride"] for sample in self.samples]
        same = [start.test("==", self.feature_starts[0]) for start in self.feature_starts]
        self.lanes_share_features = reduce(writer.ir.and_, same)
        self.density_starts = [fit * self.size["rows"] * shape.states for fit in self.fits]
        self._read_inputs()
        self.value, self.smallest = Cell(writer), Cell(writer, self._logits_are_safe())
        self.filtered, self.backward = writer.cells(shape.states), writer.cells(shape.states)

    def _read_inputs(self) -> None:
        writer, shape, n = self.writer, self.shape, self.shape.states
        width = shape.terms + 1 + shape.groups
        self.inputs, self.gradient = writer.local_array(width), writer.local_array(shape.terms)
        with writer.loop(0, width) as k:
            self.inputs.store(k, self.array["inputs"].gather([fit * width for fit in self.fits], k))
        with writer.loop(0, shape.terms) as k:
            self.gradient.store(k, 0.0)
        self.initial_at = n * shape.features
        self.intercepts_at = self.initial_at + shape.regimes * n
        self.slopes_at = self.intercepts_at + shape.regimes * n * n
        self.beta_at = shape.terms - shape.groups
        self.moves = [(i, j) for i, j in product(self.states, repeat=2) if i != j]
        regimes = range(shape.regimes)
        self.initial = [[self.inputs.load(self.initial_at + r * n + j).exp() for j in self.states] for r in regimes]
        self.odds = [{move: self.inputs.load(self._intercept(r, *move)).exp() for move in self.moves} for r in regimes]
        self.fixed_gamma = [] if shape.covariates else [self._normalised(odds) for odds in self.odds]

    def _intercept(self, regime: int, i: int, j: int) -> int:
        return self.intercepts_at + (regime * self.shape.states + i) * self.shape.states + j

    def _slope(self, regime: int, covariate: int, i: int, j: int) -> int:
        matrix = min(regime, self.shape.slope_sets - 1) * self.shape.covariates + covariate
        return self.slopes_at + (matrix * self.shape.states + i) * self.shape.states + j

    def _logits_are_safe(self) -> Lanes:
        """1 where no transition odds can overflow, else 0."""
        largest = self.writer.lanes(0.0)
        for regime, move in product(range(self.shape.regimes), self.moves):
            reach = []
            for c in range(self.shape.covariates):
                term = self.inputs.load(self._slope(regime, c, *move)) * self.array["covariate_reach"].broadcast(c)
                reach.append(term.at_least(term * -1.0))
            largest = largest.at_least(self.writer.total(reach))
            largest = largest.at_least(self.inputs.load(self._intercept(regime, *move)))
        return self.writer.lanes(1.0).unless(largest.test(">", _SAFE_LOGIT), 0.0)

    def run(self, segment: Index) -> None:
        writer, starts = self.writer, self.array["segment_starts"]
        weight_starts = [sample * self.size["weight_stride"] for sample in self.samples]
        with writer.loop(starts.integer(segment), starts.integer(segment + 1)) as track:
            self.weight = self.array["track_weights"].gather(weight_starts, track)
            with writer.only_if(writer.any_lane(self.weight.test("!=", 0.0))):
                self._track(self.array["track_starts"].integer(track), self.array["track_starts"].integer(track + 1))
        terms, outputs = self.shape.terms, self.array["outputs"]
        places = [(segment * self.size["fits"] + fit) * (terms + 2) for fit in self.fits]
        with writer.loop(0, terms) as k:
            outputs.scatter(places, k, self.gradient.load(k))
        outputs.scatter(places, terms, self.value.get())
        outputs.scatter(places, terms + 1, self.smallest.get())

    def _track(self, first: Index, stop: Index) -> None:
        """Go up a long track's blocks keeping only where each starts, then down them, redoing each forward pass.

        That keeps the working memory at one block, whatever the track's length.
        """
        writer, block, scratch, n = self.writer, self.size["block"], self.array["scratch"], self.shape.states
        last_block = (stop - first - 1) // block
        for cell in self.backward:
            cell.set(self.weight)
        with writer.loop(0, last_block * 2 + 1) as visit:
            going_up = visit.test("<=", last_block)
            number = visit.where(going_up, last_block * 2 - visit)
            checkpoint = (block + 1) * self.shape.row_record + number * n
            for j in self.states:
                at_start = scratch.load(checkpoint + j).unless(going_up, self.filtered[j].get())
                self.filtered[j].set(at_start)
                scratch.store(checkpoint + j, at_start)
                scratch.store(j, at_start)
            begin = first + number * block
            end = (begin + block).at_most(stop)
            value = self._forward_block(first, begin, end)
            with writer.only_if(visit.test(">=", last_block)):
                self.value.add((value * self.weight).unless(self.weight.test("==", 0.0), 0.0))
                with writer.loop(0, end - begin) as back:
                    row = end - 1 - back
                    self._backward_row(row, (row - begin + 1) * self.shape.row_record, first)

    def _by_kind_of_row(
        self, row: Index, first: Index, at_first: Callable[[int], None], later: Callable[[int], None]
    ) -> None:
        """Run `at_first` or `later` with the number of regimes that the row can be in."""
        with self.writer.branch(row.test("==", first)) as arms:
            for arm, step in zip(arms, (at_first, later), strict=True):
                with arm:
                    if not self.shape.groups:
                        step(1)
                        continue
                    with self.writer.branch(self.array["group"].integer(row).test("<", 0)) as (shut, gated):
                        with shut:
                            step(1)
                        with gated:
                            step(2)

    def _features(self, row: Index) -> list[Lanes]:
        count, features = self.shape.features, self.array["features"]
        cells = self.writer.cells(count)
        with self.writer.branch(self.lanes_share_features) as (shared, separate):
            with shared:
                for f, cell in enumerate(cells):
                    cell.set(features.broadcast(self.feature_starts[0] + row * count + f))
            with separate:
                for f, cell in enumerate(cells):
                    cell.set(features.gather(self.feature_starts, row * count + f))
        return [cell.get() for cell in cells]

    def _covariates(self, row: Index) -> list[Lanes]:
        count = self.shape.covariates
        return [self.array["covariates"].broadcast(row * count + c) for c in range(count)]

    def _normalised(self, odds: dict[tuple[int, int], Lanes]) -> Matrix:
        stay = [
            (self.writer.total([odds[i, j] for j in self.states if j != i]) + 1.0).reciprocal() for i in self.states
        ]
        return [[stay[i] if i == j else odds[i, j] * stay[i] for j in self.states] for i in self.states]

    def _gamma_at(self, record: Index, regime: int, i: int, j: int) -> Index:
        n = self.shape.states
        return record + (2 * n + 2 * bool(self.shape.groups) + (regime * n + i) * n + j)

    def _build_gammas(self, row: Index, record: Index, regimes: int) -> list[Matrix]:
        if not self.shape.covariates:
            return self.fixed_gamma[:regimes]
        covariates, gammas, effects = self._covariates(row), [], {}
        for regime in range(regimes):
            if regime < self.shape.slope_sets:
                for move in self.moves:
                    slopes = [self.inputs.load(self._slope(regime, c, *move)) for c in range(len(covariates))]
                    effects[move] = self.writer.dot(slopes, covariates).bounded_exp()
            gammas.append(self._normalised({move: self.odds[regime][move] * effects[move] for move in self.moves}))
            for i, j in product(self.states, repeat=2):
                self.array["scratch"].store(self._gamma_at(record, regime, i, j), gammas[regime][i][j])
        return gammas

    def _recall_gamma(self, record: Index, regime: int, i: int) -> list[Lanes]:
        if not self.shape.covariates:
            return self.fixed_gamma[regime][i]
        return [self.array["scratch"].load(self._gamma_at(record, regime, i, j)) for j in self.states]

    def _store_gate(self, row: Index, record: Index) -> None:
        group = self.array["group"].integer(row)
        with self.writer.only_if(group.test(">=", 0)):
            exposure = self.array["exposure"].broadcast(row)
            against = (self.writer.lanes(1.0) - self.inputs.load(group + self.beta_at) * exposure) * self._sharpness()
            odds = against.at_most(-LOWEST_EXPONENT).exp()
            nu = (odds + 1.0).reciprocal()
            shut = exposure.test("<=", self.inputs.load(group + (self.shape.terms + 1)))
            self.array["scratch"].store(record + 2 * self.shape.states, (odds * nu).unless(shut, 1.0))
            self.array["scratch"].store(record + (2 * self.shape.states + 1), nu.unless(shut, 0.0))

    def _sharpness(self) -> Lanes:
        return self.inputs.load(self.shape.terms)

    def _shares(self, record: Index) -> list[Lanes]:
        """1 - nu and nu."""
        return [self.array["scratch"].load(record + (2 * self.shape.states + regime)) for regime in range(2)]

    def _mixed(self, record: Index, by_regime: Sequence[Lanes]) -> Lanes:
        return by_regime[0] if len(by_regime) == 1 else self.writer.dot(self._shares(record), by_regime)

    def _store_densities(self, row: Index, record: Index) -> Lanes:
        """Store the densities over their largest, and return its log."""
        features, n, count = self._features(row), self.shape.states, self.shape.features
        logs = [self.writer.dot([self.inputs.load(j * count + f) for f in range(count)], features) for j in self.states]
        if self.shape.precomputed:
            logs = [logs[j] + self.array["log_density"].gather(self.density_starts, row * n + j) for j in self.states]
        peak = reduce(Lanes.at_least, logs)
        for j in self.states:
            self.array["scratch"].store(record + (n + j), (logs[j] - peak).exp())
        return peak

    def _forward_block(self, first: Index, begin: Index, end: Index) -> Lanes:
        """Fill the rows' records, and return the block's log-likelihood."""
        writer = self.writer
        peaks, mantissa, power = Cell(writer), Cell(writer, 1.0), Cell(writer)
        # Rows are independent here, so the processor overlaps them; the recursion gets a loop of its own.
        with writer.loop(begin, end) as row:
            record = (row - begin + 1) * self.shape.row_record
            peaks.add(self._store_densities(row, record))
            if self.shape.groups:
                self._store_gate(row, record)
        with writer.loop(begin, end) as row:
            scale = self._forward_row(row, (row - begin + 1) * self.shape.row_record, first)
            new_mantissa, carried = (mantissa.get() * scale).split()
            mantissa.set(new_mantissa)
            power.add(carried)
        not_a_number = self.filtered[0].get() * 0.0  # `split` would hide one
        return peaks.get() + mantissa.get().log() + power.get() * math.log(2) + not_a_number

    def _forward_row(self, row: Index, record: Index, first: Index) -> Lanes:
        writer, scratch, n = self.writer, self.array["scratch"], self.shape.states
        predicted = writer.cells(n)

        def start(regimes: int) -> None:
            for j in self.states:
                predicted[j].set(self._mixed(record, [initial[j] for initial in self.initial[:regimes]]))

        def move(regimes: int) -> None:
            gammas, before = self._build_gammas(row, record, regimes), [cell.get() for cell in self.filtered]
            for j in self.states:
                predicted[j].set(self._mixed(record, [writer.dot(before, [line[j] for line in g]) for g in gammas]))

        self._by_kind_of_row(row, first, start, move)
        prior = [cell.get() for cell in predicted]
        smallest = reduce(Lanes.at_most, prior).unless(self.weight.test("==", 0.0), 1.0)
        self.smallest.set(self.smallest.get().at_most(smallest))
        densities = [scratch.load(record + (n + j)) for j in self.states]
        joint = [a * b for a, b in zip(prior, densities, strict=True)]
        scale = writer.total(joint)
        inverse = scale.reciprocal()
        for j in self.states:
            self.filtered[j].set(joint[j] * inverse)
            scratch.store(record + j, self.filtered[j].get())
            scratch.store(record + (n + j), densities[j] * inverse)
        return scale

    def _backward_row(self, row: Index, record: Index, first: Index) -> None:
        scratch, n = self.array["scratch"], self.shape.states
        # The derivative of the value by the predicted probability of each state.
        ahead = [scratch.load(record + (n + j)) * self.backward[j].get() for j in self.states]
        if self.shape.job == "gradient":
            features = self._features(row)
            for j in self.states:
                posterior = scratch.load(record + j) * self.backward[j].get()
                for f, feature in enumerate(features):
                    self.gradient.add(j * len(features) + f, posterior * feature)
                if self.shape.precomputed:
                    self.array["posterior"].scatter(self.density_starts, row * n + j, posterior)
        self._by_kind_of_row(
            row,
            first,
            lambda regimes: self._back_to_start(row, record, ahead, regimes),
            lambda regimes: self._back_one_move(row, record, ahead, regimes),
        )

    def _back_to_start(self, row: Index, record: Index, ahead: list[Lanes], regimes: int) -> None:
        for regime, j in product(range(regimes), self.states):
            term = self.initial[regime][j] * ahead[j]
            share = term if regimes == 1 else term * self._shares(record)[regime]
            self.gradient.add(self.initial_at + regime * self.shape.states + j, share)
        if regimes == 2:
            self._back_through_gate(row, record, [self.writer.dot(initial, ahead) for initial in self.initial])

    def _back_one_move(self, row: Index, record: Index, ahead: list[Lanes], regimes: int) -> None:
        writer, covariates = self.writer, self._covariates(row)
        before = [self.array["scratch"].load(record - self.shape.row_record + i) for i in self.states]
        means = []
        for i in self.states:
            lines = [self._recall_gamma(record, regime, i) for regime in range(regimes)]
            means.append([writer.dot(line, ahead) for line in lines])
            self.backward[i].set(self._mixed(record, means[i]))
            if self.shape.job == "counts":
                self._count_moves(row, record, i, before[i], lines, ahead)
            if self.shape.job != "gradient":
                continue
            sources = [before[i]] if regimes == 1 else [before[i] * share for share in self._shares(record)]
            for j in (j for j in self.states if j != i):
                scores = [sources[r] * lines[r][j] * (ahead[j] - means[i][r]) for r in range(regimes)]
                for regime, score in enumerate(scores):
                    self.gradient.add(self._intercept(regime, i, j), score)
                for regime, score in enumerate(scores if self.shape.slope_sets > 1 else [writer.total(scores)]):
                    for c, covariate in enumerate(covariates):
                        self.gradient.add(self._slope(regime, c, i, j), score * covariate)
        if regimes == 2:
            self._back_through_gate(row, record, [writer.dot(before, [mean[r] for mean in means]) for r in range(2)])

    def _bin(self, row: Index) -> Index:
        return (self.bundle * self.size["bins"] + self.array["bin_of_row"].integer(row)) * self.shape.per_bin

    def _count_moves(self, row: Index, record: Index, i: int, before: Lanes, lines: Matrix, ahead: list[Lanes]) -> None:
        n, place = self.shape.states, self._bin(row)
        for j in self.states:
            flow = before * self._mixed(record, [line[j] for line in lines])
            self.array["binned"].add(place + (i * n + j), flow * ahead[j])
            self.array["binned"].add(place + ((n + i) * n + j), flow * self.backward[i].get())

    def _back_through_gate(self, row: Index, record: Index, likelihoods: list[Lanes]) -> None:
        """`likelihoods` are those with this row wholly in either regime, relative to the fit's own."""
        if self.shape.job == "gradient":
            rest, nu = self._shares(record)
            slope = rest * nu * self._sharpness() * self.array["exposure"].broadcast(row)
            self.gradient.add(
                self.array["group"].integer(row) + self.beta_at, (likelihoods[1] - likelihoods[0]) * slope
            )
        elif self.shape.job == "gains":
            baseline, disturbed = (likelihood.at_least(SAFE_PROBABILITY) for likelihood in likelihoods)
            self.array["binned"].add(self._bin(row), (disturbed / baseline).log() * self.weight)
