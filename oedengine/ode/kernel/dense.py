"""The record of the steps, and the values that it gives at any times.

A block holds one attempt of all lanes: a header, then each entry's polynomial in the share of the step.
"""

import math

from oedengine.ode.kernel.code import TRUTH, Memory, Operand, Value, Variable
from oedengine.ode.kernel.frame import Frame
from oedengine.ode.kernel.schemes import Scheme

START, LENGTH, END, MARGIN, HEADER = range(5)
"""END is −∞ in a lane whose attempt failed. MARGIN is the slack if the step ends at an input or a switch, else 0."""


def block_at(frame: Frame, scheme: Scheme, index: Value) -> Memory:
    return frame.record.after(index * (frame.entries * scheme.terms + HEADER))


def write_block(frame: Frame, scheme: Scheme, index: Value, header: list[Operand], still: Value | None = None) -> None:
    """Record the step just attempted; or, with `still`, the present values in those lanes and NaN in the others."""
    code, block = frame.code, block_at(frame, scheme, index)
    for place, value in enumerate(header):
        block[place] = value
    with code.loop(frame.entries) as entry:
        target, value = block.after(entry * scheme.terms + HEADER), frame.work[frame.recorded[entry * 2]]
        terms: list[Operand]
        if still is None:
            terms = [value, *scheme.coefficients(frame.work.after(frame.recorded[entry * 2 + 1]))]
        else:
            terms = [code.select(still, value, math.nan), *[0.0] * (scheme.terms - 1)]
        for place, term in enumerate(terms):
            target[place] = term


def is_wanted(frame: Frame, upcoming: Memory, start: Value, end: Value) -> Value:
    """Which lanes have a requested time in their step. `upcoming` holds the first such time that is not behind."""
    code, lanes, cursors = frame.code, frame.code.lanes, frame.cursors.after(frame.code.lanes)
    behind = start - frame.slack * 2
    with code.when(upcoming[0] < behind), code.loop(lanes) as lane, code.repeat():
        code.proceed_if(upcoming.numbers[lane] < behind.lane(lane))
        cursors[lane] = cursors[lane] + 1
        upcoming.numbers[lane] = frame.times[cursors[lane]]
    return upcoming[0] <= end + frame.slack * 2


def evaluate(frame: Frame, scheme: Scheme, group: Value, first_block: Value) -> None:
    """Fill a group's output: side 0 after any input at each time, and side 1 before it."""
    code, lanes = frame.code, frame.code.lanes
    with code.loop(frame.sides) as side:
        with code.loop(lanes) as lane:
            frame.cursors[lane] = first_block
        with code.loop(frame.time_count) as place:
            own = frame.own_times[place * frame.time_stride + group]
            time = code.select(frame.has_own_times > 0, own, frame.times[place])
            lapse, served = Variable(code, 0.0), Variable(code, 0, TRUTH)
            with code.loop(lanes) as lane, code.repeat():
                header = block_at(frame, scheme, frame.cursors[lane]).numbers
                end, margin = header[lane + END * lanes], header[lane + MARGIN * lanes]
                now = time.lane(lane)
                code.proceed_if(code.select(side > 0, end + margin < now, end - margin <= now))
                frame.cursors[lane] = frame.cursors[lane] + 1
            with code.loop(lanes) as lane, code.when(~served.value.lane(lane)):
                chosen = Memory(frame.cursors.address, "i64")[0].equals(frame.cursors[lane])
                lapse.set(_read_block(frame, scheme, frame.cursors[lane], time, chosen), where=chosen)
                served.set(served.value | chosen)
            scheme.complete(lapse.value)
            target = frame.output.after(side * frame.side_stride + place * frame.time_stride + group)
            with code.loop(frame.shown_count) as entry:
                value = frame.work[frame.shown[entry * 2]]
                rounding = (value < 0) & (value > -frame.residue[entry])
                target[frame.shown[entry * 2 + 1]] = code.select(rounding, 0.0, value)


def _read_block(frame: Frame, scheme: Scheme, index: Value, time: Value, chosen: Value) -> Value:
    code, block = frame.code, block_at(frame, scheme, index)
    lapse = code.larger(code.smaller(block[END], time) - block[START], 0.0)
    lapse = code.select(block[LENGTH] > 0, lapse, 0.0)
    share = code.select(lapse > 0, lapse / block[LENGTH], 0.0)
    with code.loop(frame.entries) as entry:
        terms = block.after(entry * scheme.terms + HEADER)
        value = terms[scheme.terms - 1]
        for power in range(scheme.terms - 2, -1, -1):
            value = code.multiply_add(value, share, terms[power])
        frame.work.put(frame.recorded[entry * 2], chosen, value)
    return lapse
