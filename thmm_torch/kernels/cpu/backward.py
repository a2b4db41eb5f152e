"""The backward pass, a row at a time. It sums the gradient, or the counts or gains of a scan."""

from itertools import product

from thmm_torch.kernels.cpu.bundle import Bundle, Record
from thmm_torch.kernels.cpu.functions import pull_back
from thmm_torch.kernels.cpu.lanes import Cell, Index, Lanes
from thmm_torch.kernels.cpu.shape import SAFE_PROBABILITY


class Backward:
    """Writes the backward pass for one bundle of fits."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self.writer = bundle.writer
        self.shape = bundle.shape
        self.states = bundle.states
        self.backward = self.writer.cells(self.shape.states)
        self.gradient = self.writer.local_array(self.shape.terms)
        with self.writer.loop(0, self.shape.terms) as k:
            self.gradient.store(k, 0.0)
        self.track_gradient = self.writer.local_array(bundle.track_size)
        for entry in range(bundle.track_size):
            self.track_gradient.store(entry, 0.0)

    def leave_track(self, track: Index) -> None:
        starts = self.bundle.track_starts(track)
        with self.writer.loop(0, self.bundle.track_size) as k:
            self.bundle.array["track_gradient"].scatter(starts, k, self.track_gradient.load(k))
            self.track_gradient.store(k, 0.0)

    def row(self, row: Index, position: Index, first: Index, weight: Lanes) -> None:
        bundle = self.bundle
        record = Record(self.bundle, position)
        later = [cell.get() * record.load("inverse_scale") for cell in self.backward]
        if self.shape.job == "gradient":
            self._through_emissions(row, record, later)
        with self.writer.branch(row.test("==", first)) as (at_first, afterwards):
            with at_first:
                self._through_start(row, record, later, weight)
            with afterwards:
                before = [Record(bundle, position - 1).load("filtered", i) for i in self.states]
                self._through_move(row, record, before, later, weight)

    def _ahead(self, record: Record, regime: int, later: list[Lanes]) -> list[Lanes]:
        """Return the derivative of the value by the regime's predicted probability of each state."""
        return [record.likelihood(regime, j) * later[j] for j in self.states]

    def _ahead_alone(self, record: Record, regime: int, later: list[Lanes]) -> list[Lanes]:
        """Return what `_ahead` would, were the row wholly in that regime."""
        return [record.density(regime, j) * later[j] for j in self.states]

    def _through_emissions(self, row: Index, record: Record, later: list[Lanes]) -> None:
        bundle = self.bundle
        features = self.bundle.features(row)
        linear = self.shape.linear_features

        def add(regime: int, posteriors: list[Lanes]) -> None:
            for j, posterior in enumerate(posteriors):
                for f, feature in enumerate(features[:linear]):
                    self.gradient.add(bundle.weight_at(regime, j, f), posterior * feature)
                if self.shape.expression:
                    values = bundle.expression_values(features, regime, j)
                    for f, slope in pull_back(self.shape.expression, values, posterior).items():
                        self.gradient.add(bundle.weight_at(regime, j, linear + f), slope)
                if self.shape.precomputed:
                    bundle.array["posterior"].scatter(
                        bundle.density_starts, bundle.density_at(regime, row, j), posterior
                    )

        def add_by_regime(regime: int) -> None:
            add(regime, [record.load("joint", regime * self.shape.states + j) * later[j] for j in self.states])

        if self.shape.emission_sets == 1:
            add(0, [record.load("filtered", j) * self.backward[j].get() for j in self.states])
        else:
            bundle.in_each_regime(record, add_by_regime)

    def _through_start(self, row: Index, record: Record, later: list[Lanes], weight: Lanes) -> None:
        bundle = self.bundle
        dot = self.writer.dot

        def through(regime: int) -> None:
            ahead = self._ahead(record, regime, later)
            for j in self.states:
                self.gradient.add(bundle.initial_at(regime, j), bundle.initial[regime][j] * ahead[j])
            if regime and self.shape.job == "gradient":
                posteriors = [dot(bundle.initial[r], self._ahead(record, r, later)) for r in range(2)]
                self._through_gate(row, record, posteriors)
            elif regime and self.shape.job == "gains":
                alone = [dot(bundle.initial[r], self._ahead_alone(record, r, later)) for r in range(2)]
                self._add_gain(row, record, alone, weight)

        bundle.in_each_regime(record, through)

    def _through_move(self, row: Index, record: Record, before: list[Lanes], later: list[Lanes], weight: Lanes) -> None:
        bundle = self.bundle
        dot = self.writer.dot
        job = self.shape.job
        means: list[list[Lanes]] = []  # by regime and state before

        def through(regime: int) -> None:
            ahead = self._ahead(record, regime, later)
            means.append([])
            for i in self.states:
                line = bundle.recall_gamma(record, regime, i)
                mean = dot(line, ahead)
                means[regime].append(mean)
                self.backward[i].set(self.backward[i].get() + mean if regime else mean)
                for j in (j for j in self.states if j != i and job == "gradient"):
                    score = before[i] * line[j] * (ahead[j] - mean)
                    self.gradient.add(bundle.intercept_at(regime, i, j), score)
                    for c, covariate in enumerate(bundle.covariates(row)):
                        if c < self.shape.covariates:
                            self.gradient.add(bundle.slope_at(regime, c, i, j), score * covariate)
                        else:
                            self.track_gradient.add(
                                bundle.track_slope_at(c - self.shape.covariates, i, j), score * covariate
                            )
            if regime and job == "gradient":
                self._through_gate(row, record, [dot(before, mean) for mean in means])
            elif regime and job == "gains":
                self._add_gain(row, record, [alone(r) for r in range(2)], weight)

        def alone(regime: int) -> Lanes:
            ahead = self._ahead_alone(record, regime, later)
            return dot(before, [dot(bundle.recall_gamma(record, regime, i), ahead) for i in self.states])

        bundle.in_each_regime(record, through)
        if job == "counts":
            self._count_transitions(row, record, before, later)

    def _through_gate(self, row: Index, record: Record, posteriors: list[Lanes]) -> None:
        """Add the row's part of the gate's gradient.

        `posteriors` are the probabilities of the row's regimes given all the data, times the track's weight.
        """
        bundle = self.bundle
        group = record.group()
        exposure = self.writer.lanes(0.0).unless(record.has_group(), record.load("exposure"))
        by_logit = record.load("share", 0) * posteriors[1] - record.load("share", 1) * posteriors[0]
        if self.shape.precomputed_gate:
            bundle.array["gate_gradient"].scatter(bundle.row_starts, row, by_logit)
            return
        slopes = {
            "beta": by_logit * bundle.of_group("sharpness", group) * exposure,
            "sharpness": by_logit * (bundle.of_group("beta", group) * exposure - 1.0),
        }
        for (name, slope), g in product(slopes.items(), range(self.shape.groups)):
            of_group = slope if group is None else slope.unless(group.test("!=", float(g)), 0.0)
            self.gradient.add(bundle.offsets[name] + g, of_group)

    def _add_to_bin(self, row: Index, values: list[Lanes]) -> None:
        bundle = self.bundle
        binned = self.bundle.array["binned"]
        starts = []
        for fit, index in zip(bundle.fits, bundle.exposure_indices, strict=True):
            bin_index = bundle.array["bin_of_row"].integer(index * bundle.size["bin_stride"] + row)
            starts.append((fit * bundle.size["bins"] + bin_index) * self.shape.per_bin)
        for k, value in enumerate(values):
            binned.scatter(starts, k, binned.gather(starts, k) + value)

    def _count_transitions(self, row: Index, record: Record, before: list[Lanes], later: list[Lanes]) -> None:
        n = self.shape.states
        inferred, expected = ([Cell(self.writer) for _ in range(n * n)] for _ in range(2))

        def count(regime: int) -> None:
            ahead = self._ahead(record, regime, later)
            share = record.load("share", regime) if self.shape.groups else 1.0
            for i in self.states:
                for j, chance in enumerate(self.bundle.recall_gamma(record, regime, i)):
                    inferred[i * n + j].add(before[i] * chance * ahead[j])
                    expected[i * n + j].add(before[i] * chance * (self.backward[i].get() * share))

        self.bundle.in_each_regime(record, count)
        self._add_to_bin(row, [cell.get() for cell in inferred + expected])

    def _add_gain(self, row: Index, record: Record, likelihoods: list[Lanes], weight: Lanes) -> None:
        """Add the row's gain to its bin. `likelihoods` have the row wholly in either regime, over the fit's own."""
        baseline, disturbed = (likelihood.at_least(SAFE_PROBABILITY) for likelihood in likelihoods)
        gain = (disturbed / baseline).log() * weight
        self._add_to_bin(row, [self.writer.lanes(0.0).unless(record.has_group(), gain)])
