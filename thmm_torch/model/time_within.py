"""The time that each row spends within a radius of any source, from the chords of straight passages."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from thmm_torch.data.zone_scale import PassageTensors
from thmm_torch.model.transforms import in_transform

# A hard edge would put a kink in the likelihood at every passage. So the edge is spread over this much of the log
# radius on either side, which is a standard deviation of 2.3% of the radius: less than any study can resolve.
EDGE = 0.06
_LEAST_WIDTH = 1e-4  # in log distance, of a passage during which nothing moves
_ROW_SPACING = 4.0  # steps; more than any window lasts
_TICKS_A_STEP = 2**32  # passages that overlap by less than two ticks only touch


def time_within(passages: PassageTensors, log_radius: Tensor, slopes: Tensor, rows: int) -> Tensor:
    """Give the time [fits, rows] in usual steps, for a typical log radius [fits] and the terms' slopes [fits, K]."""
    if not _can_select(log_radius):
        return time_in_any(passages, log_radius, slopes, rows)
    passages, least_radius = _reached(passages, log_radius.detach(), slopes.detach())
    # Most rows meet one source at a time, and most of their passages lie well inside every fit's radius.
    is_crowded = _have_overlaps(passages, rows).index_select(0, passages.row)
    is_whole = ~is_crowded & (passages.log_far + _LEAST_WIDTH + EDGE < least_radius)
    whole = log_radius.new_zeros(rows).scatter_add_(0, passages.row, passages.duration.abs() * is_whole)
    at_edge = passages.select((~is_crowded & ~is_whole).nonzero()[:, 0])
    times = share_within(at_edge, log_radii(at_edge, log_radius, slopes)) * at_edge.duration.abs()
    crowded = time_in_any(passages.select(is_crowded.nonzero()[:, 0]), log_radius, slopes, rows)
    return (crowded + whole).scatter_add(1, at_edge.row.expand_as(times), times)


def time_in_any(passages: PassageTensors, log_radius: Tensor, slopes: Tensor, rows: int) -> Tensor:
    """Give `time_within` by its definition, which holds for any passages. It is the quicker for a few."""
    share = share_within(passages, log_radii(passages, log_radius, slopes))
    edge_time = passages.near_time + share * passages.duration
    is_leaving = passages.duration > 0
    start = torch.where(is_leaving, passages.near_time, edge_time)
    end = torch.where(is_leaving, edge_time, passages.near_time)
    return _length_of_union(passages.row, start, end, rows)


def is_within(passages: PassageTensors, log_radius: Tensor, slopes: Tensor, rows: int) -> Tensor:
    """Mark the rows [fits, rows] that come within some source's radius at all."""
    if _can_select(log_radius):
        passages = _reached(passages, log_radius.detach(), slopes.detach())[0]
    is_inside = passages.log_near < log_radii(passages, log_radius, slopes)
    counts = log_radius.new_zeros(len(log_radius), rows)
    return counts.scatter_add_(1, passages.row.expand_as(is_inside), is_inside.to(counts.dtype)) > 0


def share_within(passages: PassageTensors, log_radius: Tensor) -> Tensor:
    """Give the share [fits, P] of each passage that lies within its log radius [fits, P]."""
    width = (passages.log_far - passages.log_near).clamp(min=_LEAST_WIDTH)
    excess = log_radius - passages.log_near
    covered = _ramp(excess) - _ramp(excess - width)  # the excess, kept softly between 0 and the width
    of_squares = (2 * covered).expm1() / (2 * width).expm1()  # the share of the rise in the squared distance
    # A passage that is narrower than the edge has no shape to speak of.
    ratio = torch.maximum(passages.along_ratio, 1 - width / EDGE)
    # By Pythagoras, in a form that keeps its digits as the ratio nears 1.
    along = (ratio**2 + of_squares * (1 - ratio**2) + 1e-20).sqrt()
    return of_squares * (1 + ratio) / (along + ratio)


def _ramp(x: Tensor) -> Tensor:
    """Give max(x, 0) with its corner rounded between -EDGE and EDGE. It is the integral of the quintic smoothstep."""
    y = (x / (2 * EDGE) + 0.5).clamp(0, 1)
    return torch.where(x > EDGE, x, 2 * EDGE * y.square().square() * (2.5 + y * (y - 3)))


def log_radii(passages: PassageTensors, log_radius: Tensor, slopes: Tensor) -> Tensor:
    """Give each passage its source's log radius [fits, P]. A matrix product's rounding depends on the batch."""
    total = log_radius[:, None].expand(-1, len(passages.row))
    for term, slope in zip(passages.terms.unbind(1), slopes.unbind(1), strict=True):
        total = total + slope[:, None] * term
    return total


def _can_select(log_radius: Tensor) -> bool:
    """Tell whether passages may be chosen by their values. A GPU would have to wait for their count."""
    return log_radius.is_cpu and not in_transform() and len(log_radius) > 0


def _reached(passages: PassageTensors, log_radius: Tensor, slopes: Tensor) -> tuple[PassageTensors, Tensor]:
    """Keep the passages that some fit's radius reaches, as the others add nothing. Add each one's least log radius.

    Those beyond the widest radius of all must come last, as they do if passages run from the nearest.
    """
    if passages.terms.numel():
        lowest, highest = passages.terms.aminmax()
        widest = log_radius + torch.maximum(slopes * lowest, slopes * highest).sum(1)
    else:
        widest = log_radius
    passages = passages.select(slice(int(torch.searchsorted(passages.log_near, widest.nan_to_num().max() + 2 * EDGE))))
    radii = torch.addmm(log_radius[:, None], slopes, passages.terms.T).nan_to_num_()
    kept = (radii.amax(0) + EDGE > passages.log_near).nonzero()[:, 0]
    return passages.select(kept), radii.amin(0).index_select(0, kept)


def _have_overlaps(passages: PassageTensors, rows: int) -> Tensor:
    """Mark the rows [rows] on which two passages share some time."""
    times = passages.near_time.double(), (passages.near_time + passages.duration).double()
    origin = passages.row * int(_ROW_SPACING * _TICKS_A_STEP)
    start, order = (origin + (torch.minimum(*times) * _TICKS_A_STEP).long()).sort()  # integers sort far faster
    end = (origin + (torch.maximum(*times) * _TICKS_A_STEP).long()).index_select(0, order)
    overlapping = order[1:][start[1:] + 1 < end[:-1]]
    return torch.zeros(rows, dtype=torch.bool).index_fill_(0, passages.row.index_select(0, overlapping), True)


def _length_of_union(row: Tensor, start: Tensor, end: Tensor, rows: int) -> Tensor:
    """Measure on each row [fits, rows] the union of periods [fits, P], so that two sources at once count once."""
    total = start.new_zeros(len(start), rows)
    if not len(row):
        return total + start.sum(1, keepdim=True)  # which keeps the radius in the graph
    offset = _ROW_SPACING * row.double()
    order = (start.detach() + offset).argsort(dim=1, stable=True)
    start = start.gather(1, order)
    end = end.gather(1, order)
    row = row[order]
    latest = pad((end.detach() + offset[order]).cummax(1).indices[:, :-1], (1, 0), value=-1)  # of the earlier periods
    follows = (latest >= 0) & (row.gather(1, latest.clamp(min=0)) == row)
    latest_end = end.gather(1, latest.clamp(min=0))
    added = end - torch.where(follows & (latest_end > start), latest_end, start)
    return total.scatter_add(1, row, added.clamp(min=0))


def carried_forward(values: Tensor, duration: Tensor, moment: Tensor, moments: int, longest: int) -> Tensor:
    """Give each row [fits, rows] the largest value of its last `duration` [fits, 1] moments and its own.

    `moment` [rows] puts the rows on one axis of time that has `moments` places.
    """
    on_axis = values.new_zeros(len(values), moments).index_add(1, moment, values)
    places = torch.arange(moments, device=values.device)
    best = on_axis.detach()
    source = places.expand_as(best)
    if values.is_cpu and not in_transform():
        longest = int(duration.max())
    # Each round at most doubles the window that has been looked at.
    for power in range(longest.bit_length()):
        earlier = (places - (duration - 2**power + 1).clamp(0, 2**power)).clamp(min=0)
        rival = best.gather(1, earlier)
        source = torch.where(rival > best, source.gather(1, earlier), source)
        best = torch.maximum(best, rival)
    return on_axis.gather(1, source.index_select(1, moment))
