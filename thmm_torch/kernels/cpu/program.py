"""The fused forward-backward program, written out for one model shape with a fit in each SIMD lane.

It works with rescaled probabilities, which is exact to rounding while every predicted state probability stays
above SAFE_PROBABILITY. Each fit's smallest is reported, so the caller can redo the rare others in log space.
"""

from thmm_torch.kernels.cpu.backward import Backward
from thmm_torch.kernels.cpu.bundle import Arguments, Bundle
from thmm_torch.kernels.cpu.forward import Forward
from thmm_torch.kernels.cpu.lanes import Cell, Index, Lanes, Writer
from thmm_torch.kernels.cpu.shape import ProgramShape


def write_program(shape: ProgramShape) -> str:
    """Write the LLVM source. Its threads share the work, a bundle of fits by a segment of tracks at a time."""
    writer = Writer(shape.lanes)
    arguments = Arguments(writer)
    bundles = (arguments.size["fits"] + (shape.lanes - 1)) // shape.lanes
    with writer.repeat(arguments.array["ticket"].take_ticket, bundles * arguments.size["segments"]) as ticket:
        segment = ticket // bundles
        _run_segment(Bundle(writer, shape, arguments, ticket - segment * bundles), segment)
    return writer.finish()


def _run_segment(bundle: Bundle, segment: Index) -> None:
    writer = bundle.writer
    array = bundle.array
    terms = bundle.shape.terms
    forward = Forward(bundle)
    backward = Backward(bundle)
    total = Cell(writer)
    smallest = Cell(writer, bundle.logits_are_safe())
    weight_starts = [array["weight_starts"].integer(fit) for fit in bundle.fits]
    with writer.loop(array["segment_starts"].integer(segment), array["segment_starts"].integer(segment + 1)) as track:
        weight = array["track_weights"].gather(weight_starts, track)
        is_left_out = weight.test("==", 0.0)
        with writer.only_if(writer.any_lane(weight.test("!=", 0.0))):
            forward.smallest.set(bundle.enter_track(track) if bundle.track_size else 1.0)
            rows = array["track_starts"].integer(track), array["track_starts"].integer(track + 1)
            if bundle.shape.job == "values":
                value = _forward_only(forward, *rows)
            else:
                value = _both_passes(forward, backward, *rows, weight)
            value = (value * weight).unless(is_left_out, 0.0)
            total.add(value)
            smallest.set(smallest.get().at_most(forward.smallest.get().unless(is_left_out, 1.0)))
            if bundle.track_size and bundle.shape.job == "gradient":
                backward.leave_track(track)
            if bundle.shape.job == "values":
                array["binned"].scatter([fit * bundle.size["tracks"] for fit in bundle.fits], track, value)
    starts = [(segment * bundle.size["fits"] + fit) * (terms + 2) for fit in bundle.fits]
    with writer.loop(0, terms) as k:
        array["outputs"].scatter(starts, k, backward.gradient.load(k))
    array["outputs"].scatter(starts, terms, total.get())
    array["outputs"].scatter(starts, terms + 1, smallest.get())


def _log(total: Lanes) -> Lanes:
    return total.log() + total * 0.0  # `log` alone would hide a NaN


def _forward_only(forward: Forward, first: Index, stop: Index) -> Lanes:
    block = forward.bundle.size["block"]
    value = Cell(forward.writer)
    with forward.writer.loop(0, (stop - first - 1) // block + 1) as number:
        begin = first + number * block
        value.add(forward.block(first, begin, (begin + block).at_most(stop)))
    return value.get() + _log(forward.total())


def _both_passes(forward: Forward, backward: Backward, first: Index, stop: Index, weight: Lanes) -> Lanes:
    """Go up a long track's blocks keeping only where each starts, then down them, redoing each forward pass.

    That keeps the working memory at one block, whatever the track's length.
    """
    bundle = forward.bundle
    writer = forward.writer
    block = bundle.size["block"]
    scratch = bundle.array["scratch"]
    value = Cell(writer)
    last_block = (stop - first - 1) // block
    with writer.loop(0, last_block * 2 + 1) as visit:
        going_up = visit.test("<=", last_block)
        number = visit.where(going_up, last_block * 2 - visit)
        checkpoint = (block + 1) * bundle.shape.row_record + number * bundle.shape.states
        for j, filtered in enumerate(forward.filtered):
            at_start = scratch.load(checkpoint + j).unless(going_up, filtered.get())
            filtered.set(at_start)
            scratch.store(checkpoint + j, at_start)
            scratch.store(bundle.shape.record_offsets["filtered"] + j, at_start)
        begin = first + number * block
        end = (begin + block).at_most(stop)
        log_scale = forward.block(first, begin, end)
        with writer.only_if(visit.test("==", last_block)):
            value.add(_log(forward.total()))
            for cell in backward.backward:
                cell.set((weight / forward.total()).unless(weight.test("==", 0.0), 0.0))
        with writer.only_if(visit.test(">=", last_block)):
            value.add(log_scale)
            with writer.loop(0, end - begin) as back:
                row = end - 1 - back
                backward.row(row, row - begin + 1, first, weight)
    return value.get()
