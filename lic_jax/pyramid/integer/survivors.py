"""The forward half of Viterbi's search, written for LLVM so that all states stay in registers.

Totals are 16 bits wide and wrap around. Only their differences count, and those stay small: every
state can be reached from every other in a few steps, at no more than DEAREST each.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lic_jax.native import compiler
from lic_jax.pyramid.paths import KINDS, Trellis

PER_BIT = 64  # Costs count so many to a bit,
DEAREST = 2000  # from 0 up to this.
_UNREACHED = 8 * DEAREST  # The first total of all states but 0.


class Job(NamedTuple):
    """The addresses that the compiled function reads, as int64."""

    path: int  # int32 [length]: indices of coefficients.
    costs: int  # int16 [coefficients, KINDS]
    # [length, states] bits, from the lowest: whether a register's second way in is the cheaper.
    # The even registers come first.
    decisions: int
    totals: int  # int16 [states]: what each register costs at the end.


def llvm_ir(trellis: Trellis) -> str:
    """The function, with one loop along the path."""
    states = trellis.states
    totals, branches, bits = f"<{states} x i16>", f"<{KINDS} x i16>", f"<{states} x i1>"

    def vector(kind: str, values: Iterable[int]) -> str:
        return f"<{', '.join(f'{kind} {value}' for value in values)}>"

    def picked(source: str, name: str, indices: Iterable[int]) -> str:
        order = f"<{states} x i32> {vector('i32', indices)}"
        return f"shufflevector {source} {name}, {source} poison, {order}"

    fields = "\n".join(
        f"  %{name}.field = getelementptr i64, ptr %job, i64 {index}\n"
        f"  %{name} = load ptr, ptr %{name}.field"
        for index, name in enumerate(Job._fields)
    )
    # The even registers are worked out before the odd ones, which takes the fewest shuffles.
    ends, kinds = np.arange(states).reshape(-1, 2).T.ravel(), trellis.kinds()
    ways_in = "\n".join(
        f"  %from{way} = {picked(totals, '%before', branch // 2)}\n"
        f"  %cost{way} = {picked(branches, '%branches', kinds[branch])}\n"
        f"  %way{way} = add {totals} %from{way}, %cost{way}"
        for way, branch in enumerate((ends, ends + states))
    )
    start = vector("i16", [0] + [_UNREACHED] * (states - 1))
    return f"""
declare {totals} @llvm.smin.v{states}i16({totals}, {totals})

define void @survivors(ptr %job, i64 %length) #0 {{
entry:
{fields}
  br label %step
step:
  %i = phi i64 [0, %entry], [%i.next, %step]
  %before = phi {totals} [{start}, %entry], [%after, %step]
  %index.at = getelementptr i32, ptr %path, i64 %i
  %index = load i32, ptr %index.at
  %branches.at = getelementptr {branches}, ptr %costs, i32 %index
  %branches = load {branches}, ptr %branches.at, align 2
{ways_in}
  %difference = sub {totals} %way1, %way0
  %saving = call {totals} @llvm.smin.v{states}i16({totals} %difference, {totals} zeroinitializer)
  %best = add {totals} %way0, %saving
  %after = {picked(totals, "%best", np.argsort(ends))}
  %second.wins = icmp slt {totals} %difference, zeroinitializer
  %packed = bitcast {bits} %second.wins to <{states // 8} x i8>
  %decisions.at = getelementptr <{states // 8} x i8>, ptr %decisions, i64 %i
  store <{states // 8} x i8> %packed, ptr %decisions.at, align 1
  %i.next = add i64 %i, 1
  %more = icmp slt i64 %i.next, %length
  br i1 %more, label %step, label %done
done:
  store {totals} %after, ptr %totals, align 2
  ret void
}}
attributes #0 = {{ nounwind }}
"""


@functools.cache
def address(trellis: Trellis) -> int:
    """The compiled function. `compiler.call` it with a job's address and the path's length."""
    return compiler.load_ir("survivors", llvm_ir(trellis))
