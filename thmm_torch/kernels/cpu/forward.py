"""The forward pass over a block of rows, in rescaled probabilities."""

import math
from functools import reduce

from thmm_torch.kernels.contract import NEVER, SHUT_LOGIT
from thmm_torch.kernels.cpu.bundle import Bundle, Move, Record
from thmm_torch.kernels.cpu.lanes import Cell, Index, Lanes
from thmm_torch.kernels.cpu.shape import SAFE_LOGIT

_STRIP_ROWS = 32  # their records stay in the fastest cache from one loop to the next
# Lower odds vanish beside SAFE_PROBABILITY, and their products would be subnormal numbers, which are slow.
_LOWEST_LOG_ODDS = -400.0


class Forward:
    """Writes the forward pass for one bundle of fits."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self.writer = bundle.writer
        self.shape = bundle.shape
        self.states = bundle.states
        self.filtered = self.writer.cells(self.shape.states)  # their sum is between 1 and 2
        self.smallest = Cell(self.writer, 1.0)  # predicted probability on the track so far

    def block(self, first: Index, begin: Index, end: Index) -> Lanes:
        """Fill the records of rows `begin` to `end` of the track starting at `first`; return the log of their scale."""
        writer = self.writer
        peaks = Cell(writer)
        powers = Cell(writer)
        with writer.loop(0, (end - begin - 1) // _STRIP_ROWS + 1) as strip:
            start = begin + strip * _STRIP_ROWS
            stop = (start + _STRIP_ROWS).at_most(end)
            # Rows are independent here, so the processor overlaps them; the recursion gets a loop of its own.
            with writer.loop(start, stop) as row:
                peaks.add(self._store_densities(row, Record(self.bundle, row - begin + 1)))
            with writer.loop(start, stop) as row:
                powers.add(self._filter(row, Record(self.bundle, row - begin + 1), first))
        return peaks.get() + powers.get() * math.log(2)

    def total(self) -> Lanes:
        """Return the likelihood so far, over its scale."""
        return self.writer.total([cell.get() for cell in self.filtered])

    def _log_densities(self, row: Index, features: list[Lanes], regime: int) -> list[Lanes]:
        bundle = self.bundle
        linear = self.shape.linear_features
        logs = []
        for j in self.states:
            logs.append(self.writer.dot(bundle.weights(regime, j)[:linear], features[:linear]))
            if self.shape.expression:
                logs[j] += bundle.expression_values(features, regime, j)[-1]
            if self.shape.precomputed:
                logs[j] += bundle.array["log_density"].gather(bundle.density_starts, bundle.density_at(regime, row, j))
        return logs

    def _store_gate(self, row: Index, record: Record) -> tuple[Lanes, Lanes]:
        """Store 1 - nu and nu. Return the logit, NEVER where the gate is shut, and the larger of the two."""
        bundle = self.bundle
        writer = self.writer
        exposure, group = bundle.exposure_and_group(row)
        if self.shape.precomputed_gate:
            logit = bundle.array["gate_logit"].gather(bundle.row_starts, row)
        else:
            logit = (bundle.of_group("beta", group) * exposure - 1.0) * bundle.of_group("sharpness", group)
        is_open = writer.both(exposure.test(">", bundle.of_group("floor", group)), logit.test(">=", SHUT_LOGIT))
        logit = writer.lanes(NEVER).unless(is_open, logit)
        larger = Cell(writer, 1.0)
        record.store("exposure", 0, exposure)
        if group is not None:
            record.store("group", 0, group)
        record.store("share", 0, 1.0)
        record.store("share", 1, 0.0)
        with writer.only_if(writer.any_lane(is_open)):
            odds = logit.at_most(logit * -1.0).exp_from(_LOWEST_LOG_ODDS)
            larger.set((odds + 1.0).reciprocal())
            smaller = odds * larger.get()
            is_disturbed = logit.test(">", 0.0)
            record.store("share", 0, larger.get().unless(is_disturbed, smaller))
            record.store("share", 1, smaller.unless(is_disturbed, larger.get()))
        return logit, larger.get()

    def _store_densities(self, row: Index, record: Record) -> Lanes:
        """Store each state's density over a common scale, whose log is returned."""
        features = self.bundle.features(row)
        logs = self._log_densities(row, features, 0)
        if self.shape.emission_sets > 1:
            return self._store_likelihoods_by_regime(row, record, features, logs)
        peak, densities = _over_the_largest(logs)
        for j, density in enumerate(densities):
            record.store("density", j, density)
        if self.shape.groups:
            self._store_gate(row, record)
        return peak

    def _store_likelihoods_by_regime(
        self, row: Index, record: Record, features: list[Lanes], logs: list[Lanes]
    ) -> Lanes:
        """Store each regime's probability times each state's density over a common scale, whose log is returned.

        They are joined as logs, since either may outweigh the other by far.
        """
        writer = self.writer
        n = self.shape.states
        logit, larger = self._store_gate(row, record)
        log_shares = (logit * -1.0).at_most(0.0), logit.at_most(0.0)  # each over the larger
        peak = Cell(writer, reduce(Lanes.at_least, logs) + log_shares[0])

        def store(regime: int, by_state: list[Lanes]) -> None:
            for j, log in enumerate(by_state):
                record.store("likelihood", regime * n + j, (log + log_shares[regime] - peak.get()).exp() * larger)
                if self.shape.job == "gains":
                    record.store("density", regime * n + j, (log - peak.get()).at_most(SAFE_LOGIT).exp())

        with writer.only_if(writer.any_lane(self.bundle.needs_both_regimes(record))):
            disturbed = self._log_densities(row, features, 1)
            peak.set(peak.get().at_least(reduce(Lanes.at_least, disturbed) + log_shares[1]))
            store(1, disturbed)
        store(0, logs)
        return peak.get()

    def _filter(self, row: Index, record: Record, first: Index) -> Lanes:
        """Advance the filtered probabilities by one row, and return the power of two by which they were divided."""
        bundle = self.bundle
        writer = self.writer
        n = self.shape.states
        joint = writer.cells(n)

        def observe(regime: int, predicted: list[Lanes]) -> None:
            smallest = reduce(Lanes.at_most, predicted)
            if regime:
                smallest = writer.lanes(1.0).unless(bundle.needs_both_regimes(record), smallest)
            self.smallest.set(self.smallest.get().at_most(smallest))
            for j in self.states:
                part = predicted[j] * record.likelihood(regime, j)
                joint[j].set(joint[j].get() + part if regime else part)
                if self.shape.emission_sets > 1:
                    record.store("joint", regime * n + j, part)

        factors: list[dict[Move, Lanes]] = []

        def move(regime: int) -> None:
            if regime < self.shape.slope_sets:
                factors.append(bundle.covariate_odds(row, regime))
            gamma = bundle.build_gamma(record, regime, factors[-1])
            before = [cell.get() for cell in self.filtered]
            observe(regime, [writer.dot(before, [line[j] for line in gamma]) for j in self.states])

        with writer.branch(row.test("==", first)) as (at_first, later):
            with at_first:
                bundle.in_each_regime(record, lambda regime: observe(regime, bundle.initial[regime]))
            with later:
                bundle.in_each_regime(record, move)
        # Scaling by a power of two is exact, and spares the recursion a division.
        inverse, power = writer.total([cell.get() for cell in joint]).binary_scale()
        for j in self.states:
            self.filtered[j].set(joint[j].get() * inverse)
            record.store("filtered", j, self.filtered[j].get())
        record.store("inverse_scale", 0, inverse)
        return power


def _over_the_largest(logs: list[Lanes]) -> tuple[Lanes, list[Lanes]]:
    """Return the largest log, and each exponential over the largest's. That one is 1, which saves an `exp`."""
    peak = logs[0]
    losers = []
    swaps = []
    for log in logs[1:]:
        is_higher = log.test(">", peak)
        swaps.append(is_higher)
        losers.append(log.unless(is_higher, peak))
        peak = peak.unless(is_higher, log)
    leader = peak.writer.lanes(1.0)
    ratios = []
    for is_higher, log in zip(reversed(swaps), reversed(losers), strict=True):
        loser = (log - peak).exp()
        ratios.append(loser.unless(is_higher, leader))
        leader = leader.unless(is_higher, loser)
    return peak, [leader, *reversed(ratios)]
