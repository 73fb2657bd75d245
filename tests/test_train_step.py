import functools
import itertools

import jax
import numpy as np
import optax
import pytest

from lic_jax.methods.experiment import configure, init_params
from lic_jax.training import optimizer, placement, soap
from lic_jax.training.step import Batch, Trainer
from support import photo, relative

pytestmark = pytest.mark.xdist_group("step")
PIXELS = np.stack([photo(64, 64, seed) for seed in range(4)])


@functools.cache
def program(devices, group_size, **settings):
    trainer = Trainer(configure("mbt2018", "tiny", clip_norm=0, **settings))
    return trainer, trainer.pmap(jax.devices()[:devices], group_size)


def step(devices, lmbdas, **settings):
    """The states and statistics after one step of each λ, on its own group of devices."""
    size = devices // len(set(map(str, lmbdas)))
    trainer, run = program(devices, size, **settings)
    start = trainer.init(init_params(trainer.model, 0))
    share, lmbdas = 4 // size, np.repeat(lmbdas, devices // len(lmbdas))
    firsts = [share * (i % size) for i in range(devices)]
    inputs = [
        (start, Batch(PIXELS[first : first + share], 0, lmbda, 0.0, 0, first))
        for first, lmbda in zip(firsts, lmbdas, strict=True)
    ]
    return jax.device_get(run(*jax.tree.map(lambda *v: np.stack(v), *inputs))[:2])


def gradients(state):
    """After one step, Adam's first moment is a tenth of the gradient."""
    return 10 * state.optimizer[1].mu


@pytest.mark.parametrize(
    ("devices", "settings"), [(2, {}), (4, {}), (1, {"accumulate": 2, "remat": True})]
)
def test_a_step_does_not_depend_on_how_it_is_split(devices, settings):
    (one, expected), (many, stats) = step(1, [0.01]), step(devices, [0.01], **settings)
    assert stats["loss"][0, 0] == pytest.approx(expected["loss"][0, 0], rel=1e-5)
    assert all(relative(replica, gradients(one)) < 1e-5 for replica in gradients(many))


def test_a_lambda_in_a_sweep_gets_the_gradient_that_it_gets_alone():
    together = gradients(step(4, [0.01, 0.1])[0])
    for device, lmbda in enumerate([0.01, 0.01, 0.1, 0.1]):
        assert relative(together[device], gradients(step(1, [lmbda])[0])) < 1e-5


def test_a_nan_on_one_device_makes_only_its_lambda_skip():
    trainer, run = program(4, 2)
    start = trainer.init(init_params(trainer.model, 0))
    inputs = [(start, Batch(PIXELS[:2], 0, v, 0.0, 0, 0)) for v in np.array([0.01, np.nan, 1, 1])]
    state = run(*jax.tree.map(lambda *v: np.stack(v), *inputs))[0]
    assert [np.array_equal(p, start.params) for p in np.array(state.params)] == [1, 1, 0, 0]
    assert state.bad_steps.tolist() == [1, 1, 0, 0] and np.isfinite(gradients(state)).all()


@pytest.mark.slow
def test_a_spare_device_adds_nothing_and_one_without_input_holds_all():
    trainer = program(1, 1)[0]
    run, start = (
        trainer.pmap(jax.devices()[:3], 3, spare=1),
        trainer.init(init_params(trainer.model, 0)),
    )

    def advance(steps):
        parts = zip((0, 2, 0), steps, np.array([0.01, 0.01, np.nan]), strict=True)
        inputs = [(start, Batch(PIXELS[i : i + 2], s, v, 0.0, 0, i)) for i, s, v in parts]
        return jax.device_get(run(*jax.tree.map(lambda *v: np.stack(v), *inputs))[0])

    expected, held = gradients(step(1, [0.01])[0]), advance([0, -1, 0])
    assert all(relative(replica, expected) < 1e-5 for replica in gradients(advance([0, 0, 0])))
    assert not held.step.any() and (held.params == start.params).all()


@pytest.mark.one_jax
@pytest.mark.parametrize(("group_size", "count"), [(1, 2), (2, 3)])
def test_each_collective_needs_all_before_it(group_size, count):
    """Independent ones can crash on CPU devices. This method's gradient does not read the step."""
    trainer = Trainer(configure("resgdn", "tiny", rate_weight=0.1, train_bits=(4,)))
    batch = Batch(np.zeros((1, 168, 168, 3), np.uint8), 0, 0.0, 0.0)
    inputs = trainer.shapes(), jax.eval_shape(lambda b: b, batch)
    inputs = jax.tree.map(lambda v: jax.ShapeDtypeStruct((2, *v.shape), v.dtype), inputs)
    (call,) = jax.make_jaxpr(trainer.pmap(jax.devices()[:2], group_size))(*inputs).eqns
    after, seen = {}, 0  # For each value, how many collectives lead to it.
    for equation in call.params["call_jaxpr"].eqns:
        depth = max((after.get(id(v), 0) for v in equation.invars), default=0)
        if "axis_index_groups" in equation.params:
            assert depth == seen and len(equation.invars) == 1, equation.primitive
            depth = seen = seen + 1
        after |= {id(v): depth for v in equation.outvars}
    assert seen == count


def test_no_pmap_returns_an_empty_array():
    """JAX 0.11 crashes on one."""
    trainer = program(1, 1)[0]
    start = trainer.init(init_params(trainer.model, 0))
    placed = placement.Placement(tuple(jax.devices()[:2]), 2).put([start])
    assert not start.average.size
    assert all(leaf.size for leaf in jax.tree.leaves((placed, step(2, [0.01]))))


def test_soap_solves_one_matrix_at_a_time_only_on_a_cpu():
    direction, vector = soap.scale_by_soap([(3, 4, 4)]), np.ones(48, np.float32)
    traced = jax.jit(direction.update).trace(vector, direction.init(vector))

    def solved(program):
        return "".join(line for line in program.as_text().splitlines() if "syev" in line)

    assert "<3x4x4xf32>" in solved(traced.lower(lowering_platforms=("cuda",)))
    on_cpu = solved(traced.lower().compile())
    assert "f32[4,4]" in on_cpu and "f32[3,4,4]" not in on_cpu


def test_bfloat16_is_close_and_the_average_trails_the_weights():
    (plain, _), (state, _) = step(1, [0.01]), step(1, [0.01], bfloat16=True, ema=0.99)
    assert 1e-5 < relative(gradients(state), gradients(plain)) < 0.05
    assert state.params.dtype == np.float32
    trainer = program(1, 1)[0]
    start = trainer.layout.ravel(init_params(trainer.model, 0))
    np.testing.assert_allclose(state.average[0], 0.1 * start + 0.9 * state.params[0], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "rates"),
    [
        ("asymmetric", {849_999: 1e-4, 850_000: 5e-5, 950_000: 2.5e-5}),
        ("adaptive", {899_999: 1e-4, 900_000: 1e-5}),
        ("backproj", {1_199_999: 1e-4, 1_250_000: 2.5e-5, 1_500_000: 5e-5, 1_600_000: 2.5e-5}),
        ("resgdn", {58_000: 2e-5, 87_000: 1.01e-5}),
    ],
)
def test_learning_rates_follow_the_papers(method, rates):
    schedule = optimizer.learning_rate(configure(method, "paper").recipe)
    assert [schedule(step) for step in rates] == pytest.approx(list(rates.values()), rel=1e-4)


def test_a_shorter_run_scales_its_boundaries_and_a_longer_one_continues_the_last_phase():
    timeline = optimizer.Timeline(configure("backproj", "paper").recipe, 100)
    assert [timeline.phase(step) for step in (74, 75, 500)] == [0, 1, 1]
    assert timeline.clock(50) == 1_000_000 and timeline.clock(500) == timeline.clock(99)


def test_soap_beats_adam_on_a_rotated_ill_conditioned_problem():
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(12, 12)))[0] * np.geomspace(1, 100, 12)
    target = random.normal(size=(12, 12))

    def final_loss(direction):
        def loss(w):
            return ((mixing.T @ (w.reshape(12, 12) - target)) ** 2).mean()

        def advance(carry, rate):
            update, state = direction.update(jax.grad(loss)(carry[0]), carry[1])
            return (carry[0] - rate * update, state), None

        start = np.zeros(144, np.float32)
        end = jax.lax.scan(advance, (start, direction.init(start)), np.linspace(0.1, 0, 200))
        return loss(end[0][0])

    assert final_loss(soap.scale_by_soap([(1, 12, 12)])) < 0.5 * final_loss(optax.scale_by_adam())


@pytest.mark.parametrize(
    ("runs", "devices", "expected"),
    [
        (1, 1, (1, 1)),
        (7, 1, (1, 1)),
        (4, 8, (4, 2)),
        (3, 8, (1, 8)),
        (2, 5, (2, 2)),
        (9, 3, (3, 1)),
    ],
)
def test_devices_form_the_groups_that_finish_first(runs, devices, expected):
    assert placement.choose_groups(runs, devices, 1, batch_size=8) == expected


@pytest.mark.parametrize("hosts", [1, 2, 3, 8, 64])
def test_any_batch_fits_any_cluster_and_the_advised_one_fills_it(hosts):
    for per_host, runs, batch_size in itertools.product((1, 3, 4), (1, 2, 7), (1, 4, 6, 32)):
        devices = hosts * per_host
        groups, size = placement.choose_groups(runs, devices, hosts, batch_size)
        assert batch_size % size == 0 and groups * size <= devices
        assert hosts == 1 or devices % groups == 0
        advised = placement.batch_size_for_all(runs, devices, hosts, batch_size)
        groups, size = placement.choose_groups(runs, devices, hosts, advised)
        assert advised >= batch_size and min(groups, runs) * size == devices


def test_a_papers_sweep_uses_a_whole_pod():
    assert placement.choose_groups(7, 32, 8, batch_size=8) == (4, 8)
    assert placement.choose_groups(1, 32, 8, batch_size=8) == (1, 8)
