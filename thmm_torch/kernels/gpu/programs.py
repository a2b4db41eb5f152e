"""The Triton programs, in the order they are launched. The fit varies fastest, across lanes and in memory.

The forward passes are in log space. The backward passes carry posterior probabilities, which cannot overflow, and
underflow only where they add nothing to the gradient.
"""

# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from thmm_torch.kernels.gpu.tiles import (
    COLUMN,
    LANE,
    LOWEST,
    REGIME,
    SOURCE,
    TARGET,
    along,
    arrive,
    cells_of_row,
    emission_places,
    forward,
    gate,
    log_densities,
    log_transitions,
    move_places,
    read_row,
    softmax,
    swap_states,
    traced_steps,
    track_places,
    write,
)
from thmm_torch.kernels.gpu.traced import result_at

# One machine code for every batch size: no recompiling as fits finish, and the same rounding.
_program = triton.jit(do_not_specialize=["fits", "count"])


@triton.jit
def _lanes(per_item, count, block: tl.constexpr):
    """Return each lane's item and its place in it, whether it is in range, and the block's first item."""
    start = tl.program_id(0).to(tl.int64) * block
    lane = start + along(LANE, block)
    # Spare lanes repeat the last one, and store nothing.
    kept = tl.minimum(lane, count.to(tl.int64) * per_item - 1)
    return kept // per_item, kept % per_item, lane == kept, start // per_item


@triton.jit
def _chunk(table, item):
    return (
        tl.load(table + item * 5),
        tl.load(table + item * 5 + 1),
        tl.load(table + item * 5 + 2),
        tl.load(table + item * 5 + 3),
    )


@_program
def multiply_chunks(data, batch, table, products, fits, count, plan: tl.constexpr, block: tl.constexpr):
    """Fill products [links, source, target, fits] with the log probability of a chunk's data and last state."""
    n: tl.constexpr = plan.states
    fits = fits.to(tl.int64)
    item, place, live, leader = _lanes(n * fits, count, block)
    start = place // fits
    fit = place % fits
    state = along(SOURCE, n)
    before = tl.where(state == start, 0.0, LOWEST).to(batch.columns.dtype.element_ty)
    longest = tl.load(table + leader * 5 + 1)
    last, level = forward(data, batch, fit, fits, _chunk(table, item), longest, before, False, plan)
    link = tl.load(table + item * 5 + 4)
    tl.store(products + ((link * n + start) * n + state) * fits + fit, level + last, mask=live & (state < n))


@_program
def link_chunks(table, products, entries, exits, fits, count, n: tl.constexpr, block: tl.constexpr):
    """Run over a track's chunks as if each were a row.

    Fills entries [links, N, fits], the log filter before each chunk, and exits, the posterior at its last row.
    """
    fits = fits.to(tl.int64)
    item, fit, in_range, leader = _lanes(fits, count, block)
    first = tl.load(table + item * 2)
    length = tl.load(table + item * 2 + 1)
    longest = tl.load(table + leader * 2 + 1)
    source = along(SOURCE, n)
    target = along(TARGET, n)
    products += (source * n + target) * fits + fit
    real = (source < n) & (target < n)
    before = tl.where(source == 0, tl.zeros(fit.shape, tl.float64), LOWEST)
    for step in range(longest):
        live = step < length
        link = first + tl.where(step < length, step, 0)
        tl.store(entries + (link * n + source) * fits + fit, before, mask=in_range & live & (source < n))
        after = arrive(before, tl.load(products + link * (n * n) * fits, mask=real, other=0.0), n)[1]
        log_total = softmax(after, target < n, TARGET)[1]
        before = tl.where(live, swap_states(after - log_total), before)
    tl.debug_barrier()
    posterior = softmax(swap_states(before), target < n, TARGET)[0]
    for step in range(longest):
        live = step < length
        link = first + tl.maximum(length - 1 - step, 0)
        tl.store(exits + (link * n + target) * fits + fit, posterior, mask=in_range & live & (target < n))
        entry = tl.load(entries + (link * n + source) * fits + fit, mask=source < n, other=0.0)
        origins = arrive(entry, tl.load(products + link * (n * n) * fits, mask=real, other=0.0), n)[0]
        posterior = swap_states(tl.sum(origins * posterior, TARGET, keep_dims=True))


@triton.jit
def _backward(data, batch, fit, fits, chunk, longest, posterior, share, plan: tl.constexpr):
    """Go down a chunk from its last row's posterior [target], and write the gradient of the transitions to `share`.

    Each row's posterior replaces what the forward pass left in `by_row`.
    """
    first, length, track_first, track = chunk
    n: tl.constexpr = plan.states
    source = along(SOURCE, n)
    target = along(TARGET, n)
    groups = along(COLUMN, plan.groups)
    stride: tl.constexpr = plan.covariates + plan.track_covariates
    places = move_places(plan)
    by_track_slope = tl.zeros((track_places(plan)[0] + fit).shape, posterior.dtype)
    by_intercept = tl.zeros((places[1][0] + fit).shape, posterior.dtype)
    by_slope = tl.zeros((places[2][0] + fit).shape, posterior.dtype)
    by_beta = tl.zeros((groups + fit).shape, posterior.dtype)
    by_sharpness = tl.zeros((groups + fit).shape, posterior.dtype)
    for step in range(longest):
        live = step < length
        row = first + tl.maximum(length - 1 - step, 0)
        opens = row == track_first
        cell = batch.by_row + row * (plan.emission_sets * n) * fits + fit
        gamma, transitions = log_transitions(data, batch, fit, fits, row, track, opens, places, plan)
        if plan.groups:
            log_shares, beta_slopes, sharpness_slopes, group = gate(data, batch, fit, fits, row, plan)
            transitions += log_shares
        if plan.emission_sets > 1:
            transitions += log_densities(data, batch, fit, fits, row, plan)
        origins = arrive(tl.load(cell + source * fits, mask=live & (source < n), other=0.0), transitions, n)[0]
        tl.debug_barrier()  # Triton does not promise that the thread which read a cell is the one that writes it
        flow = tl.where(live & (source < n) & (target < n), origins * posterior, 0.0)  # [regime, source, target]
        outflow = tl.sum(flow, TARGET, keep_dims=True)
        inflow = tl.sum(flow, SOURCE, keep_dims=True)
        if plan.emission_sets == 1:
            tl.store(cell + target * fits, posterior, mask=live & (target < n))
        else:
            tl.store(batch.by_row + cells_of_row(row, fit, fits, plan), inflow, mask=live & (target < n))
        write(share, fits, places[0], inflow, live & opens)
        score = tl.where(opens, 0.0, flow - gamma * outflow)
        by_intercept += score
        if plan.track_covariates:
            track_covariates = read_row(data.covariates + plan.covariates, row, plan.track_covariates, stride)
            by_track_slope += tl.sum(score, REGIME, keep_dims=True) * track_covariates
        if plan.covariates:
            if plan.slope_sets == 1:
                score = tl.sum(score, REGIME, keep_dims=True)
            by_slope += score * read_row(data.covariates, row, plan.covariates, stride)
        if plan.precomputed_gate:
            by_logit = tl.sum(tl.sum(outflow, SOURCE, keep_dims=True) * beta_slopes, REGIME, keep_dims=True)
            tl.store(batch.gate_gradient + row * fits + fit, by_logit, mask=live)
        elif plan.groups:
            regimes = tl.sum(outflow, SOURCE, keep_dims=True)
            by_beta += tl.where(groups == group, tl.sum(regimes * beta_slopes, REGIME, keep_dims=True), 0.0)
            by_sharpness += tl.where(groups == group, tl.sum(regimes * sharpness_slopes, REGIME, keep_dims=True), 0.0)
        posterior = swap_states(tl.sum(outflow, REGIME, keep_dims=True))
    if plan.track_covariates:
        write(share + (plan.terms + 1) * fits, fits, track_places(plan), by_track_slope, length > 0)
    write(share, fits, places[1], by_intercept, length > 0)
    write(share, fits, places[2], by_slope, length > 0)
    write(share, fits, (plan.beta_at + groups, groups < plan.groups), by_beta, length > 0)
    write(share, fits, (plan.sharpness_at + groups, groups < plan.groups), by_sharpness, length > 0)


@triton.jit
def _weigh_features(data, batch, fit, fits, chunk, longest, share, plan: tl.constexpr):
    """Sum the emission weights' gradient. A loop of its own keeps it out of the backward pass's registers."""
    first, length, _, _ = chunk
    n: tl.constexpr = plan.states
    target = along(TARGET, n)
    places = emission_places(plan, 0, plan.linear)
    features = data.features + tl.load(batch.starts + fit)
    total = tl.zeros((places[0] + fit).shape, features.dtype.element_ty)
    for step in range(longest):
        row = first + tl.where(step < length, step, 0)
        cells = batch.by_row + cells_of_row(row, fit, fits, plan)
        total += tl.load(cells, mask=(step < length) & (target < n), other=0.0) * read_row(
            features, row, plan.linear, plan.data_columns
        )
    write(share, fits, places, total, length > 0)


@triton.jit
def _weigh_slopes(data, batch, fit, fits, chunk, longest, share, plan: tl.constexpr):
    """Sum the gradient of the expression's weights."""
    first, length, _, _ = chunk
    count: tl.constexpr = plan.traced
    column = along(COLUMN, count)
    places = emission_places(plan, plan.linear, count)
    total = tl.zeros((places[0] + fit).shape, batch.columns.dtype.element_ty)
    for step in range(longest):
        row = first + tl.where(step < length, step, 0)
        live = (step < length) & (along(TARGET, plan.states) < plan.states)
        posterior = tl.load(batch.by_row + cells_of_row(row, fit, fits, plan), mask=live, other=0.0)
        steps = traced_steps(plan.density_slopes, data, batch, fit, fits, row, posterior, plan)
        for k in tl.static_range(count):
            total = tl.where(column == k, total + steps[result_at(plan.density_slopes, k)].to(total.dtype), total)
    write(share, fits, places, total, length > 0)


@triton.jit
def _entry(entries, link, fit, fits, n: tl.constexpr):
    """Load the log filter [source] before a chunk. That of an uncut track does not matter."""
    source = along(SOURCE, n)
    entry = tl.load(entries + (link * n + source) * fits + fit, mask=(link >= 0) & (source < n), other=0.0)
    return tl.where((link >= 0) | (source == 0), entry, LOWEST)


@_program
def evaluate_chunks(data, batch, table, entries, values, fits, count, plan: tl.constexpr, block: tl.constexpr):
    """Fill values [chunks, fits] with each chunk's part of its track's log-likelihood."""
    n: tl.constexpr = plan.states
    fits = fits.to(tl.int64)
    item, fit, live, leader = _lanes(fits, count, block)
    entry = _entry(entries, tl.load(table + item * 5 + 4), fit, fits, n).to(batch.columns.dtype.element_ty)
    longest = tl.load(table + leader * 5 + 1)
    last, level = forward(data, batch, fit, fits, _chunk(table, item), longest, entry, False, plan)
    log_total = softmax(swap_states(last), along(TARGET, n) < n, TARGET)[1]
    tl.store(values + item * fits + fit, level + log_total, mask=live)


@_program
def differentiate_chunks(
    data, batch, table, entries, exits, shares, fits, count, plan: tl.constexpr, block: tl.constexpr
):
    """Fill zeroed shares [chunks, numbers, fits] with each chunk's part of the gradient, value and track's gradient."""
    n: tl.constexpr = plan.states
    dtype: tl.constexpr = batch.columns.dtype.element_ty
    fits = fits.to(tl.int64)
    item, fit, live, leader = _lanes(fits, count, block)
    first, length, track_first, track = _chunk(table, item)
    chunk = first, tl.where(live, length, 0), track_first, track
    longest = tl.load(table + leader * 5 + 1)
    link = tl.load(table + item * 5 + 4)
    target = along(TARGET, n)
    entry = _entry(entries, link, fit, fits, n).to(dtype)
    last, level = forward(data, batch, fit, fits, chunk, longest, entry, True, plan)
    filtered, log_total = softmax(swap_states(last), target < n, TARGET)
    weight = tl.load(batch.track_weights + track * fits + fit)
    share = shares + item * (plan.terms + 1 + plan.track_terms) * fits + fit
    tl.store(share + plan.terms * fits, (level + log_total) * weight, mask=live)

    smoothed = tl.load(exits + (link * n + target) * fits + fit, mask=(link >= 0) & (target < n), other=0.0)
    posterior = tl.where(link >= 0, smoothed.to(dtype), filtered) * weight
    tl.debug_barrier()
    _backward(data, batch, fit, fits, chunk, longest, posterior, share, plan)
    tl.debug_barrier()
    if plan.linear:
        _weigh_features(data, batch, fit, fits, chunk, longest, share, plan)
    if plan.traced:
        _weigh_slopes(data, batch, fit, fits, chunk, longest, share, plan)


@_program
def scan_chunks(
    data,
    batch,
    table,
    entries,
    exits,
    results,
    fits,
    count,
    plan: tl.constexpr,
    counts: tl.constexpr,
    block: tl.constexpr,
):
    """Fill results with each row's moves inferred and expected [rows, 2, N, N, fits], or its gain [rows, fits]."""
    n: tl.constexpr = plan.states
    dtype: tl.constexpr = batch.columns.dtype.element_ty
    fits = fits.to(tl.int64)
    item, fit, in_range, leader = _lanes(fits, count, block)
    first, length, track_first, track = _chunk(table, item)
    length = tl.where(in_range, length, 0)
    longest = tl.load(table + leader * 5 + 1)
    link = tl.load(table + item * 5 + 4)
    source = along(SOURCE, n)
    target = along(TARGET, n)
    places = move_places(plan)
    entry = _entry(entries, link, fit, fits, n).to(dtype)
    last = forward(data, batch, fit, fits, (first, length, track_first, track), longest, entry, True, plan)[0]
    smoothed = tl.load(exits + (link * n + target) * fits + fit, mask=(link >= 0) & (target < n), other=0.0)
    posterior = tl.where(link >= 0, smoothed.to(dtype), softmax(swap_states(last), target < n, TARGET)[0])
    weight = tl.load(batch.track_weights + track * fits + fit)
    real = (source < n) & (target < n)
    tl.debug_barrier()
    for step in range(longest):
        live = step < length
        row = first + tl.maximum(length - 1 - step, 0)
        cells = batch.by_row + (row * plan.emission_sets * n + source) * fits + fit
        before = tl.load(cells, mask=live & (source < n), other=0.0)
        alone = log_transitions(data, batch, fit, fits, row, track, row == track_first, places, plan)[1]
        transitions = alone
        if plan.groups:
            log_shares, _, _, group = gate(data, batch, fit, fits, row, plan)
            transitions += log_shares
        steps = transitions
        if plan.emission_sets > 1:
            densities = log_densities(data, batch, fit, fits, row, plan)
            alone = alone + densities
            steps = transitions + densities
        origins, after = arrive(before, steps, n)
        inferred = tl.sum(tl.where(real, origins * posterior, 0.0), REGIME, keep_dims=True)
        outflow = tl.sum(inferred, TARGET, keep_dims=True)
        if counts:
            counted = tl.where(row == track_first, 0.0, weight)
            cell = results + ((2 * row * n + source) * n + target) * fits + fit
            tl.store(cell, inferred * counted, mask=live & real)
            tl.store(
                cell + n * n * fits,
                outflow * counted * tl.sum(tl.exp(transitions), REGIME, keep_dims=True),
                mask=live & real,
            )
        else:
            relative = tl.where(real & (posterior > 0), before + alone - after + tl.log(posterior), LOWEST)
            by_source = softmax(relative, target < n, TARGET)[1]
            by_regime = softmax(by_source, source < n, SOURCE)[1]
            gain = tl.sum(by_regime * (2 * along(REGIME, 2) - 1), REGIME, keep_dims=True)
            tl.store(results + row * fits + fit, tl.where(group >= 0, gain * weight, 0.0), mask=live)
        posterior = swap_states(outflow)


@triton.jit(do_not_specialize=["width", "count"])
def add_lines(lines, sums, width, count, run: tl.constexpr, block: tl.constexpr):
    """Add each `run` of lines [count, width] in order. Unlike `torch.sum`, the order does not depend on the width."""
    width = width.to(tl.int64)
    item, place, live, _ = _lanes(width, (count + run - 1) // run, block)
    total = tl.zeros(place.shape, tl.float64)
    for step in range(tl.minimum(run, count)):
        line = item * run + step
        total += tl.load(lines + line * width + place, mask=line < count, other=0.0)
    tl.store(sums + item * width + place, total, mask=live)
