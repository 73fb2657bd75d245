import numpy as np
import pytest

from lic_jax import LicError
from lic_jax.bitstream import range_coder
from support import needs_tfc

ENGINES = ["builtin", pytest.param("tfc", marks=needs_tfc)]


def case(seed):
    """Random tables, some nearly certain, and symbols up to 70,000 outside those with escapes."""
    random = np.random.default_rng(seed)
    counts = [
        1 + random.multinomial(65536 - bins, random.dirichlet([random.choice([0.02, 1])] * bins))
        for bins in random.integers(2, 40, 5)
    ]
    escapes = random.random(5) < 0.6
    rows = random.integers(5, size=random.choice([0, 1, 5, 300])).astype(np.int32)
    symbols = np.int32([random.choice(len(counts[r]), p=counts[r] / 65536) for r in rows])
    far = escapes[rows] & (random.random(len(rows)) < 0.2)
    symbols[far] = random.choice([-70_000, -1, 70_000, *random.integers(-70_000, 70_000, 5)])
    return counts, escapes, rows, symbols


def by_big_integers(counts, escapes, rows, symbols):
    """The code as docs/formats.md states it."""
    intervals = []
    for row, value in zip(rows.tolist(), symbols.tolist(), strict=True):
        cdf, last = [0, *np.cumsum(counts[row]).tolist()], len(counts[row]) - 1
        if not escapes[row] or 0 <= value < last:
            intervals.append((cdf[value], cdf[value + 1], 16))
            continue
        gamma = f"{-value if value < 0 else value - last + 1:b}"
        bits = "0" * (len(gamma) - 1) + gamma + str(int(value < 0))
        intervals += [(cdf[last], cdf[last + 1], 16), *((int(b), int(b) + 1, 1) for b in bits)]
    low, size, length = 0, 1 << 32, 4
    for start, end, precision in intervals:
        a, b = size * start >> precision, size * end >> precision
        low, size = low + a, b - a
        if size <= 1 << 16:
            low, size, length = low << 16, size << 16, length + 2
    end = next(v for bits in (32, 24, 16) if (v := -(-low >> bits) << bits) < low + size)
    return end.to_bytes(length, "big").rstrip(b"\0")


@pytest.mark.parametrize("engine", ENGINES)
def test_each_engine_writes_and_reads_the_specified_bytes(engine):
    for seed in range(200):
        counts, escapes, rows, symbols = case(seed)
        bank, cut = range_coder.Bank.from_counts(counts, escapes), len(rows) // 3
        expected = by_big_integers(counts, escapes, rows, symbols)
        encoder = range_coder.encoder(engine, bank)
        encoder.write(rows[:cut], symbols[:cut])
        encoder.write(rows[cut:], symbols[cut:])
        assert encoder.finish() == expected, seed
        decoder = range_coder.decoder(engine, bank, expected)
        assert [*decoder.read(rows[: 2 * cut]), *decoder.read(rows[2 * cut :])] == list(symbols)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_long_stream_costs_its_entropy(engine):
    counts = np.array([60000, 5000, 535, 1])
    bank = range_coder.Bank.from_counts([counts], [False])
    symbols = np.random.default_rng(0).choice(4, 200_000, p=counts / 65536).astype(np.int32)
    encoder, rows = range_coder.encoder(engine, bank), np.zeros_like(symbols)
    encoder.write(rows, symbols)
    data = encoder.finish()
    assert 8 * len(data) == pytest.approx(-np.log2(counts[symbols] / 65536).sum(), rel=1e-3)
    np.testing.assert_array_equal(range_coder.decoder(engine, bank, data).read(rows), symbols)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("data", [b"", b"\xff" * 9, b"\x00\x01", b"\xff\xff"])
def test_any_bytes_decode_to_something(engine, data):
    bank = range_coder.Bank.from_counts([np.array([1, 65535])], [True])
    assert len(range_coder.decoder(engine, bank, data).read(np.zeros(99, np.int32))) == 99


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("counts", [[60000, 5535, 1], [1, 65534, 1]], ids=["likely", "rare"])
def test_a_stream_that_ends_in_many_dropped_zeros_decodes(engine, counts):
    bank = range_coder.Bank.from_counts([np.array(counts)] * 2, [True] * 2)
    rows, symbols = np.ones(600_000, np.int32), np.zeros(600_000, np.int32)
    rows[:70_000], symbols[:70_000] = 0, 1
    if counts[0] > 1:  # Likely zeros may span any number of rows.
        rows[::2] = 0
    encoder = range_coder.encoder(engine, bank)
    encoder.write(rows, symbols)
    data = encoder.finish()
    assert len(data) + 5000 < -np.log2(np.array(counts)[symbols] / 65536).sum() / 8
    np.testing.assert_array_equal(range_coder.decoder(engine, bank, data).read(rows), symbols)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "data", [b"", b"\0", b"\xff" * 9, bytes(range(1, 200))], ids=lambda d: str(len(d))
)
def test_a_stream_that_has_run_out_is_refused(engine, data):
    bank = range_coder.Bank.from_counts([np.array([1, 30000, 35000, 535])] * 2, [True] * 2)
    with pytest.raises(LicError, match="too short"):
        range_coder.decoder(engine, bank, data).read(np.arange(200_000, dtype=np.int32) % 2)


@pytest.mark.parametrize(
    "flat", [[], [16, 0], [16, 0, 9, 9, 65536], [4, 0, 16], [16, 0, 7], [0, 16, 0, 65536]]
)
def test_malformed_tables_are_refused(flat):
    with pytest.raises(LicError, match="malformed"):
        range_coder.Bank(np.array(flat))


def test_auto_never_takes_the_engine_that_starts_tensorflow():
    bank = range_coder.Bank.from_counts([np.array([1, 65535])], [False])
    assert type(range_coder.encoder("auto", bank)).__module__.endswith("builtin_engine")
