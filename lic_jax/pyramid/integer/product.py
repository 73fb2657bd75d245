"""The inner loop of every network: a product of 16-bit integers, summed modulo 2^32.

Such sums are the same in any order, and a CPU does them twice as fast as those of float32. No
library that is quick to import has them, so the loop is written for LLVM.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

from lic_jax.native import compiler

PANEL = 16  # Outputs per pass over the inputs.
_ROWS = 6  # Positions that share a pass: with PANEL, as many sums as AVX2's registers hold.


class Job(NamedTuple):
    """The int64 fields that the compiled function reads. Arrays are addresses, strides are bytes.

    For each position, it stores
    clip(max((bias + x . weights) >> shift, floor) + addend, floors, 32767).
    """

    x: int  # int16, like the next two arrays.
    x_stride: int
    addend: int
    addend_stride: int
    out: int
    out_stride: int
    segments: int  # int64 [segment_count, 2]: an offset into x, and a number of pairs of inputs.
    segment_count: int
    weights: int  # int16 [panels, pairs of inputs, PANEL, 2]
    panels: int
    bias: int  # int32, for each output.
    shift: int
    floor: int
    floors: int  # int16, for each output.


X, ADDEND = Job._fields.index("x"), Job._fields.index("addend")


def llvm_ir() -> str:
    """The function, with loops over blocks of positions, panels, segments and pairs of inputs."""
    sums, shorts, pairs = "<16 x i32>", "<16 x i16>", "<32 x i16>"
    even, odd = (", ".join(f"i32 {2 * i + start}" for i in range(PANEL)) for start in (0, 1))

    def rows(template: str) -> str:
        """The template once for each position of a block, whose number stands in for #."""
        return "\n".join(template.replace("#", str(row)) for row in range(_ROWS))

    def broadcast(name: str, value: str) -> str:
        return (
            f"  %{name}.one = insertelement {sums} poison, i32 {value}, i32 0\n"
            f"  %{name} = shufflevector {sums} %{name}.one, {sums} poison, {sums} zeroinitializer"
        )

    def address(name: str, base: str, index: str, stride: str) -> str:
        return (
            f"  %{name}.offset = mul i64 {index}, {stride}\n"
            f"  %{name} = getelementptr i8, ptr {base}, i64 %{name}.offset"
        )

    pointers = "x", "addend", "out", "segments", "weights", "bias", "floors"
    fields = "\n".join(
        f"  %{name}.field = getelementptr i64, ptr %job, i64 {index}\n"
        f"  %{name} = load {'ptr' if name in pointers else 'i64'}, ptr %{name}.field"
        for index, name in enumerate(Job._fields)
    )
    # The last block repeats its last row, and so must read all addends before it stores anything.
    starts = rows(f"""  %wanted# = add i64 %first, #
  %row# = call i64 @llvm.smin.i64(i64 %wanted#, i64 %last)
{address("x#", "%x", "%row#", "%x_stride")}""")
    # LLVM makes one instruction of each product and the sum of its halves, such as pmaddwd.
    products = rows(f"""  %x.at# = getelementptr i8, ptr %x#, i64 %at
  %two# = load i32, ptr %x.at#, align 2
{broadcast("twos#", "%two#")}
  %inputs# = bitcast {sums} %twos# to {pairs}
  %wide# = sext {pairs} %inputs# to <32 x i32>
  %products# = mul <32 x i32> %wide#, %w.wide
  %even# = shufflevector <32 x i32> %products#, <32 x i32> poison, {sums} <{even}>
  %odd# = shufflevector <32 x i32> %products#, <32 x i32> poison, {sums} <{odd}>
  %both# = add {sums} %even#, %odd#
  %sum# = add {sums} %partial#, %both#""")
    results = rows(f"""{address("addend#", "%addend.panel", "%row#", "%addend_stride")}
  %more# = load {shorts}, ptr %addend#, align 2
  %more.wide# = sext {shorts} %more# to {sums}
  %scaled# = ashr {sums} %sum#, %shifts
  %active# = call {sums} @llvm.smax.v16i32({sums} %scaled#, {sums} %floor.all)
  %total# = add {sums} %active#, %more.wide#
  %above# = call {sums} @llvm.smax.v16i32({sums} %total#, {sums} splat (i32 -32768))
  %within# = call {sums} @llvm.smin.v16i32({sums} %above#, {sums} splat (i32 32767))
  %short# = trunc {sums} %within# to {shorts}
  %result# = call {shorts} @llvm.smax.v16i16({shorts} %short#, {shorts} %least)""")
    stores = rows(f"""{address("out#", "%out.panel", "%row#", "%out_stride")}
  store {shorts} %result#, ptr %out#, align 2""")
    return f"""
declare i64 @llvm.smin.i64(i64, i64)
declare {sums} @llvm.smax.v16i32({sums}, {sums})
declare {sums} @llvm.smin.v16i32({sums}, {sums})
declare {shorts} @llvm.smax.v16i16({shorts}, {shorts})

define void @product(ptr %job, i64 %rows) #0 {{
entry:
{fields}
  %last = sub i64 %rows, 1
  %shift.short = trunc i64 %shift to i32
  %floor.short = trunc i64 %floor to i32
{broadcast("shifts", "%shift.short")}
{broadcast("floor.all", "%floor.short")}
  br label %block
block:
  %first = phi i64 [0, %entry], [%first.next, %block.end]
{starts}
  br label %panel
panel:
  %p = phi i64 [0, %block], [%p.next, %panel.end]
  %w.panel = phi ptr [%weights, %block], [%w.next, %panel.end]
  %bias.at = getelementptr {sums}, ptr %bias, i64 %p
  %start = load {sums}, ptr %bias.at, align 4
  br label %segment
segment:
  %s = phi i64 [0, %panel], [%s.next, %segment.end]
  %w.segment = phi ptr [%w.panel, %panel], [%w.next, %segment.end]
{rows(f"  %before# = phi {sums} [%start, %panel], [%sum#, %segment.end]")}
  %offset.at = getelementptr [2 x i64], ptr %segments, i64 %s, i64 0
  %count.at = getelementptr [2 x i64], ptr %segments, i64 %s, i64 1
  %offset = load i64, ptr %offset.at
  %count = load i64, ptr %count.at
  %length = shl i64 %count, 2
  %end = add i64 %offset, %length
  br label %pair
pair:
  %at = phi i64 [%offset, %segment], [%at.next, %pair]
  %w.at = phi ptr [%w.segment, %segment], [%w.next, %pair]
{rows(f"  %partial# = phi {sums} [%before#, %segment], [%sum#, %pair]")}
  %w = load {pairs}, ptr %w.at, align 2
  %w.wide = sext {pairs} %w to <32 x i32>
{products}
  %w.next = getelementptr {pairs}, ptr %w.at, i64 1
  %at.next = add i64 %at, 4
  %pair.more = icmp ne i64 %at.next, %end
  br i1 %pair.more, label %pair, label %segment.end
segment.end:
  %s.next = add i64 %s, 1
  %segment.more = icmp slt i64 %s.next, %segment_count
  br i1 %segment.more, label %segment, label %panel.end
panel.end:
  %addend.panel = getelementptr {shorts}, ptr %addend, i64 %p
  %out.panel = getelementptr {shorts}, ptr %out, i64 %p
  %least.at = getelementptr {shorts}, ptr %floors, i64 %p
  %least = load {shorts}, ptr %least.at, align 2
{results}
{stores}
  %p.next = add i64 %p, 1
  %panel.more = icmp slt i64 %p.next, %panels
  br i1 %panel.more, label %panel, label %block.end
block.end:
  %first.next = add i64 %first, {_ROWS}
  %block.more = icmp slt i64 %first.next, %rows
  br i1 %block.more, label %block, label %done
done:
  ret void
}}
attributes #0 = {{ nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
"""


@functools.cache
def address() -> int:
    """The compiled function. `compiler.call` it with a job's address and a number of positions."""
    return compiler.load_ir("product", llvm_ir())
