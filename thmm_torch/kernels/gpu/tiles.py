"""One row of the recursion, in Triton.

Every value is a tile [column, regime, source state, target state, lane], of length 1 along the axes it does not
use. A column is a feature, a covariate or a group. A lane is one thread, so the other axes lie in its registers.
Axes are padded to powers of two; padding is masked by constants, which lets the compiler drop its arithmetic.
"""

# Triton reads annotations as its own types, so only the compile-time arguments carry one.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

from thmm_torch.kernels import contract
from thmm_torch.kernels.gpu.traced import follow, result_at

COLUMN, REGIME, SOURCE, TARGET, LANE = map(tl.constexpr, range(5))
NEVER = tl.constexpr(contract.NEVER)
SHUT_LOGIT = tl.constexpr(contract.SHUT_LOGIT)
# Far below any sum of NEVERs, and still a float32.
LOWEST = tl.constexpr(-1e30)


@triton.constexpr_function
def _padded(size):
    return 1 << max(size - 1, 0).bit_length()


@triton.jit
def along(axis: tl.constexpr, size: tl.constexpr):
    """Count 0, 1, 2... along one axis."""
    index = tl.arange(0, _padded(size))
    if axis == COLUMN:
        return index[:, None, None, None, None]
    elif axis == REGIME:
        return index[None, :, None, None, None]
    elif axis == SOURCE:
        return index[None, None, :, None, None]
    elif axis == TARGET:
        return index[None, None, None, :, None]
    else:
        return index[None, None, None, None, :]


@triton.jit
def swap_states(tile):
    """Swap the source and target axes, as one row's target is the next row's source."""
    return tl.permute(tile, (0, 1, 3, 2, 4))


@triton.jit
def softmax(logits, real, axis: tl.constexpr):
    """Return probabilities along an axis, 0 outside `real`, and the log of what they were divided by."""
    peak = tl.max(tl.where(real, logits, LOWEST), axis, keep_dims=True)
    odds = tl.where(real, tl.exp(logits - peak), 0.0)
    total = tl.sum(odds, axis, keep_dims=True)
    return tl.where(real, odds * (1.0 / total), 0.0), peak + tl.log(total)


@triton.jit
def emission_places(plan: tl.constexpr, first: tl.constexpr, count: tl.constexpr):
    """Place some of the weights [feature, regime, target] in a fit's column, and say which of them are real."""
    feature = along(COLUMN, count)
    target = along(TARGET, plan.states)
    line = along(REGIME, plan.emission_sets) * plan.states + target
    return line * plan.features + first + feature, (feature < count) & (target < plan.states)


@triton.jit
def move_places(plan: tl.constexpr):
    """Place log initial [regime, target], intercepts [regime, source, target] and slopes [covariate, ...]."""
    n: tl.constexpr = plan.states
    regime = along(REGIME, plan.regimes)
    source = along(SOURCE, n)
    target = along(TARGET, n)
    covariate = along(COLUMN, plan.covariates)
    move = source * n + target
    leaves = (source < n) & (target < n) & (source != target)
    slope = (along(REGIME, plan.slope_sets) * plan.covariates + covariate) * (n * n) + move
    return (
        (plan.initial_at + regime * n + target, target < n),
        (plan.intercepts_at + regime * (n * n) + move, leaves),
        (plan.slopes_at + slope, leaves & (covariate < plan.covariates)),
    )


@triton.jit
def track_places(plan: tl.constexpr):
    """Place one track's own slopes [covariate, source, target]."""
    n: tl.constexpr = plan.states
    covariate = along(COLUMN, plan.track_covariates)
    source = along(SOURCE, n)
    target = along(TARGET, n)
    return (covariate * n + source) * n + target, (source < n) & (target < n) & (source != target) & (
        covariate < plan.track_covariates
    )


@triton.jit
def read(column, fits, places):
    return tl.load(column + places[0] * fits, mask=places[1], other=0.0)


@triton.jit
def write(column, fits, places, values, live):
    tl.store(column + places[0] * fits, values, mask=places[1] & live)


@triton.jit
def read_row(table, row, width: tl.constexpr, stride: tl.constexpr):
    """Load the first `width` columns [column] of a table [rows, stride]. One tile would spread them over threads."""
    column = along(COLUMN, width)
    values = tl.zeros((column + row).shape, table.dtype.element_ty)
    for k in tl.static_range(width):
        values = tl.where(column == k, tl.load(table + row * stride + k), values)
    return values


@triton.jit
def gate(data, batch, fit, fits, row, plan: tl.constexpr):
    """Return the log shares [regime], their derivatives by beta and by the sharpness, and the row's group.

    A precomputed logit takes the place of beta there.
    """
    column = batch.columns + fit
    cell = tl.load(batch.starts + fits + fit) + row
    group = tl.load(data.group + cell)
    exposure = tl.load(data.exposure + cell)
    known = (group >= 0) & (group < plan.groups)
    # A group that the terms lack reads no memory, and spoils the fit.
    beta = tl.load(column + (plan.beta_at + group) * fits, mask=known, other=float("nan"))
    sharpness = tl.load(column + (plan.sharpness_at + group) * fits, mask=known, other=float("nan"))
    floor = tl.load(column + (plan.terms + group) * fits, mask=known, other=float("-inf"))
    excess = beta * exposure - 1.0
    logit = sharpness * excess
    if plan.precomputed_gate:
        logit = tl.where(known, tl.load(batch.gate_logit + row * fits + fit), logit)
    is_shut = (group < 0) | (exposure <= floor) | (logit < SHUT_LOGIT)
    logit = tl.where(is_shut, NEVER, logit)
    tail = tl.log(1.0 + tl.exp(-tl.abs(logit)))
    sign = (2 * along(REGIME, 2) - 1).to(logit.dtype)
    by_logit = sign * tl.exp(tl.minimum(-sign * logit, 0.0) - tail)
    by_beta = by_logit if plan.precomputed_gate else by_logit * (sharpness * exposure)
    by_sharpness = by_logit * excess
    log_shares = tl.minimum(sign * logit, 0.0) - tail
    return log_shares, tl.where(is_shut, 0.0, by_beta), tl.where(is_shut, 0.0, by_sharpness), group


@triton.jit
def cells_of_row(row, fit, fits, plan: tl.constexpr):
    """Return a row's offsets [regime, target] into a table [rows, 1 or R, N, fits]."""
    line = row * plan.emission_sets + along(REGIME, plan.emission_sets)
    return (line * plan.states + along(TARGET, plan.states)) * fits + fit


@triton.jit
def traced_steps(listing: tl.constexpr, data, batch, fit, fits, row, posterior, plan: tl.constexpr):
    """Follow the expression or its derivatives on one row. Each step is [regime, target]."""
    features = data.features + tl.load(batch.starts + fit) + row * plan.data_columns + plan.linear
    places, real = emission_places(plan, plan.linear, 1)
    return follow(listing, features, batch.columns + fit + places * fits, fits, real, posterior)


@triton.jit
def log_densities(data, batch, fit, fits, row, plan: tl.constexpr):
    """Return a row's log densities [regime, target], with one regime if they share their emissions."""
    cells = cells_of_row(row, fit, fits, plan)
    total = tl.zeros(cells.shape, batch.columns.dtype.element_ty)
    if plan.linear:
        features = read_row(data.features + tl.load(batch.starts + fit), row, plan.linear, plan.data_columns)
        weights = read(batch.columns + fit, fits, emission_places(plan, 0, plan.linear))
        total += tl.sum(weights * features, COLUMN, keep_dims=True)
    if plan.traced:
        density = traced_steps(plan.density, data, batch, fit, fits, row, total, plan)[result_at(plan.density, 0)]
        total += tl.where(along(TARGET, plan.states) < plan.states, density.to(total.dtype), 0.0)
    if plan.precomputed:
        total += tl.load(batch.log_density + cells, mask=along(TARGET, plan.states) < plan.states, other=0.0)
    return total


@triton.jit
def log_transitions(data, batch, fit, fits, row, track, opens, places, plan: tl.constexpr):
    """Return Gamma and the log of the move into a row, both [regime, source, target]. `opens` marks a first row."""
    column = batch.columns + fit
    stride: tl.constexpr = plan.covariates + plan.track_covariates
    logits = read(column, fits, places[1])
    if plan.track_covariates:
        track_slopes = read(batch.track_slopes + track * plan.track_terms * fits + fit, fits, track_places(plan))
        logits += tl.sum(
            track_slopes * read_row(data.covariates + plan.covariates, row, plan.track_covariates, stride),
            COLUMN,
            keep_dims=True,
        )
    if plan.covariates:
        effects = read(column, fits, places[2]) * read_row(data.covariates, row, plan.covariates, stride)
        logits += tl.sum(effects, COLUMN, keep_dims=True)
    source = along(SOURCE, plan.states)
    target = along(TARGET, plan.states)
    gamma, log_total = softmax(logits, target < plan.states, TARGET)
    transitions = tl.where(opens, read(column, fits, places[0]), logits - log_total)
    return gamma, tl.where(source < plan.states, transitions, LOWEST)


@triton.jit
def arrive(before, transitions, states: tl.constexpr):
    """Take one step from log probabilities [source] by log transitions [regime, source, target].

    Gives the chance of each regime and source given the target, and the log probability of each target.
    """
    real = (along(SOURCE, states) < states) & (along(TARGET, states) < states)
    joint = tl.where(real, before + transitions, LOWEST)
    peak = tl.max(tl.max(joint, SOURCE, keep_dims=True), REGIME, keep_dims=True)
    odds = tl.where(real, tl.exp(joint - peak), 0.0)
    total = tl.sum(tl.sum(odds, SOURCE, keep_dims=True), REGIME, keep_dims=True)
    total = tl.where(along(TARGET, states) < states, total, 1.0)
    return tl.where(real, odds * (1.0 / total), 0.0), peak + tl.log(total)


@triton.jit
def forward(data, batch, fit, fits, chunk, longest, before, keep: tl.constexpr, plan: tl.constexpr):
    """Filter a chunk from log probabilities [source]. Gives those of its last row, less a level, and that level.

    The level is summed in float64, so float32 keeps its digits. With `keep`, each row's `before` is stored.
    """
    first, length, track_first, track = chunk
    n: tl.constexpr = plan.states
    source = along(SOURCE, n)
    target = along(TARGET, n)
    places = move_places(plan)
    level = tl.zeros(fit.shape, tl.float64)
    for step in range(longest):
        live = step < length
        row = first + tl.where(step < length, step, 0)
        if keep:
            cells = (row * plan.emission_sets * n + source) * fits + fit
            tl.store(batch.by_row + cells, before, mask=live & (source < n))
        transitions = log_transitions(data, batch, fit, fits, row, track, row == track_first, places, plan)[1]
        if plan.groups:
            transitions += gate(data, batch, fit, fits, row, plan)[0]
        densities = log_densities(data, batch, fit, fits, row, plan)
        if plan.emission_sets == 1:
            after = arrive(before, transitions, n)[1] + densities
        else:
            after = arrive(before, transitions + densities, n)[1]
        peak = tl.max(tl.where(target < n, after, LOWEST), TARGET, keep_dims=True)
        level += tl.where(live, peak, 0.0).to(tl.float64)
        before = tl.where(source < n, tl.where(live, swap_states(after - peak), before), LOWEST)
    return before, level
