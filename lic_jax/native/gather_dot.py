"""The inner loop of the exact networks: a convolution at listed positions, in float64.

Its operands are integers and its sums stay below 2^53, so every order of summation, and every
vector width, gives the same result. A BLAS would do too, but it repacks the weights on each call,
which on a wavefront's dozen positions costs more than the products, and it needs the patches
copied out first. So the loop is written for LLVM, which fits it to the machine.
"""

from __future__ import annotations

import concurrent.futures
import ctypes
import functools
import os
from collections.abc import Callable

import numpy as np

from lic_jax.native import compiler

ROWS = 6  # Positions that share a pass over the weights.
_PARALLEL_MACS = 5_000_000  # Below this, waking another thread costs more than it saves.


@functools.cache
def panel_width() -> int:
    """Outputs per pass: with ROWS, as many sums as the vector registers hold."""
    return 32 if "+avx512f" in compiler.cpu()[1] else 8


def _stores_floats(width: int) -> bool:
    """With narrow vectors, converting integers takes a third of the time. Floats hold them too."""
    return width < 32


def llvm_ir(n: int) -> str:
    """`gather_dot` for whole blocks of ROWS positions and panels of n outputs.

    Its loops run over panels, blocks, taps and channels, the last innermost.
    """
    v = f"<{n} x double>"
    stored, widen = ("float", "fpext") if _stores_floats(n) else ("i16", "sitofp")

    def rows(template: str) -> str:
        """The template once for each position of a block, whose number stands in for #."""
        return "\n".join(template.replace("#", str(r)) for r in range(ROWS))

    return f"""
declare {v} @llvm.fmuladd.v{n}f64({v}, {v}, {v})

define i64 @gather_dot(ptr %x, ptr %positions, i64 %blocks, ptr %taps, i64 %tap_count,
                       i64 %channels, ptr %weights, i64 %panels, ptr %out, i64 %stride) #0 {{
entry:
  %fan = mul i64 %tap_count, %channels
  br label %panel
panel:
  %p = phi i64 [0, %entry], [%p.next, %panel.end]
  %column = mul i64 %p, {n}
  %w.start = mul i64 %p, %fan
  br label %block
block:
  %b = phi i64 [0, %panel], [%b.next, %block.end]
  %row = mul i64 %b, {ROWS}
{
        rows('''  %row# = add i64 %row, #
  %at# = getelementptr i64, ptr %positions, i64 %row#
  %position# = load i64, ptr %at#
  %x# = getelementptr double, ptr %x, i64 %position#''')
    }
  br label %tap
tap:
  %t = phi i64 [0, %block], [%t.next, %tap.end]
  %w.tap = phi i64 [%w.start, %block], [%w.tap.next, %tap.end]
{rows(f"  %before# = phi {v} [zeroinitializer, %block], [%sum#, %tap.end]")}
  %tap.at = getelementptr i64, ptr %taps, i64 %t
  %offset = load i64, ptr %tap.at
  br label %channel
channel:
  %c = phi i64 [0, %tap], [%c.next, %channel]
{rows(f"  %partial# = phi {v} [%before#, %tap], [%sum#, %channel]")}
  %w.index = add i64 %w.tap, %c
  %w.at = getelementptr <{n} x {stored}>, ptr %weights, i64 %w.index
  %w.short = load <{n} x {stored}>, ptr %w.at, align 2
  %w = {widen} <{n} x {stored}> %w.short to {v}
  %x.index = add i64 %offset, %c
{
        rows(f'''  %x.at# = getelementptr double, ptr %x#, i64 %x.index
  %value# = load double, ptr %x.at#
  %one# = insertelement {v} poison, double %value#, i32 0
  %all# = shufflevector {v} %one#, {v} poison, <{n} x i32> zeroinitializer
  %sum# = call {v} @llvm.fmuladd.v{n}f64({v} %all#, {v} %w, {v} %partial#)''')
    }
  %c.next = add i64 %c, 1
  %c.more = icmp slt i64 %c.next, %channels
  br i1 %c.more, label %channel, label %tap.end
tap.end:
  %t.next = add i64 %t, 1
  %w.tap.next = add i64 %w.tap, %channels
  %t.more = icmp slt i64 %t.next, %tap_count
  br i1 %t.more, label %tap, label %block.end
block.end:
{
        rows(f'''  %out.row# = mul i64 %row#, %stride
  %out.index# = add i64 %out.row#, %column
  %out.at# = getelementptr double, ptr %out, i64 %out.index#
  store {v} %sum#, ptr %out.at#, align 8''')
    }
  %b.next = add i64 %b, 1
  %b.more = icmp slt i64 %b.next, %blocks
  br i1 %b.more, label %block, label %panel.end
panel.end:
  %p.next = add i64 %p, 1
  %p.more = icmp slt i64 %p.next, %panels
  br i1 %p.more, label %panel, label %done
done:
  ret i64 0
}}
attributes #0 = {{ nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
"""


@functools.cache
def _function(width: int) -> Callable[..., int]:
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    types = (pointer, pointer, number, pointer, number, number, pointer, number, pointer, number)
    return ctypes.CFUNCTYPE(number, *types)(compiler.load_ir("gather_dot", llvm_ir(width)))


@functools.cache
def _threads() -> tuple[concurrent.futures.Executor, int]:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return concurrent.futures.ThreadPoolExecutor(count), min(count or 1, 16)


def pack(kernel: np.ndarray) -> np.ndarray:
    """int16 [taps, I, O] as panels [O / width, taps, I, width], padded with zeros."""
    width = panel_width()
    padded = np.pad(kernel, ((0, 0), (0, 0), (0, -kernel.shape[-1] % width)))
    panels = padded.reshape(*kernel.shape[:2], -1, width).transpose(2, 0, 1, 3)
    return np.ascontiguousarray(panels, np.float32 if _stores_floats(width) else np.int16)


def gather_dot(
    x: np.ndarray, positions: np.ndarray, taps: np.ndarray, packed: np.ndarray
) -> np.ndarray:
    """out[p, o] = sum over t, i of x[positions[p] + taps[t], i] kernel[t, i, o].

    x is float64 [N, I]. The outputs are padded like `packed`.
    """
    panels, tap_count, channels, width = packed.shape
    inside = positions.min() + taps.min() >= 0 and positions.max() + taps.max() < len(x)
    if not (inside and x.dtype == np.float64 and x.flags.c_contiguous and x.shape[1] == channels):
        raise ValueError("the input does not fit the kernel")
    blocks = -(-len(positions) // ROWS)
    starts = positions.take(np.arange(blocks * ROWS), mode="clip").astype(np.int64) * channels
    offsets = taps.astype(np.int64) * channels
    out = np.empty((blocks * ROWS, panels * width))

    def arguments(some_blocks: range, some_panels: range) -> tuple[int, ...]:
        """Those of the compiled function, for a rectangle of the output."""
        row, column = some_blocks.start * ROWS, some_panels.start * width
        return (
            x.ctypes.data,
            starts[row:].ctypes.data,
            len(some_blocks),
            offsets.ctypes.data,
            tap_count,
            channels,
            packed[some_panels.start].ctypes.data,
            len(some_panels),
            out[row:, column:].ctypes.data,
            out.shape[1],
        )

    # Threads share the longer side. On a wavefront, each then reads only its own weights.
    pool, threads = _threads()
    longer = max(blocks, panels)
    parts = min(threads, longer, 1 + len(out) * packed.size // _PARALLEL_MACS)
    shares = [range(longer * part // parts, longer * (part + 1) // parts) for part in range(parts)]
    if longer == blocks:
        first, *rest = (arguments(share, range(panels)) for share in shares)
    else:
        first, *rest = (arguments(range(blocks), share) for share in shares)
    others = [pool.submit(_function(width), *values) for values in rest]
    try:
        _function(width)(*first)
    finally:
        concurrent.futures.wait(others)  # They write into this call's arrays.
    return out[: len(positions)]
