"""Posteriors, the prior, probabilities and feedback steps, beside their plain versions."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

import jbpe

from .timing import Row, Timing, apart, once, timed

TRUTH, SEQUENCES, POINTS, PARTICLES = 0.6 * np.pi, 10_000, 2000, 50
PLAIN_SEQUENCES, PLAIN_ANGLES = 1000, 200  # the slow peers are timed on these, and scaled


def _twisted() -> tuple[jbpe.Calibration, np.ndarray]:
    sensor = jbpe.physics.spin_sensor("twisted", PARTICLES)
    calibration = jbpe.from_likelihood(sensor.grid(POINTS), sensor.outcomes, sensor.likelihood)
    return calibration, np.asarray(sensor.likelihood(TRUTH))


def our_summaries(m: int, with_sampling: bool) -> Timing:
    from jbpe.evaluation.sweep import draw_counts

    calibration, p = _twisted()
    rng = np.random.default_rng(0)
    drawn = draw_counts(rng, p, m, SEQUENCES)

    def work() -> object:
        counts = draw_counts(rng, p, m, SEQUENCES) if with_sampling else drawn
        posterior = jbpe.estimate(calibration, counts)
        return posterior.map, posterior.mse(TRUTH)

    return timed(work, 31)


def row_sums() -> Timing:
    calibration, p = _twisted()
    table, theta = calibration.log_likelihood[0], calibration.theta
    sequences = np.random.default_rng(0).choice(len(p), (PLAIN_SEQUENCES, 200), p=p)
    squares = (theta - TRUTH) ** 2

    def summarise(shots: np.ndarray) -> tuple[float, float]:
        log = table[shots].sum(axis=0)
        weight = np.exp(log - log.max())
        return theta[log.argmax()], weight @ squares / weight.sum()

    return timed(lambda: [summarise(shots) for shots in sequences], per=PLAIN_SEQUENCES / SEQUENCES)


def bare_product(library: str) -> Timing:
    import jax

    calibration, p = _twisted()
    counts = np.random.default_rng(0).multinomial(200, p, SEQUENCES).astype(float)
    pair = counts, calibration.log_likelihood[0]
    if library == "NumPy":
        return timed(lambda: np.matmul(*pair), 31)
    with jax.enable_x64(True):
        product, on_device = jax.jit(jax.numpy.matmul), jax.device_put(pair)
        return timed(lambda: product(*on_device).block_until_ready(), 31)


def posterior_rows() -> Iterator[Row]:
    work, ours = "MAP and MSE of 10⁴ sequences", apart(our_summaries, 200, False)
    yield Row(work, ours, "NumPy, a row a shot", apart(row_sums), 25)
    for library in ("JAX", "NumPy"):
        yield Row(work, ours, f"bare product in {library}", apart(bare_product, library), at_most=2)
    long, short = (apart(our_summaries, m, True) for m in (10**6, 200))
    yield Row("the same at m=10⁶, with sampling", long, "m=200", short, at_most=1.5)


def described(runs: int, bare: bool) -> Timing:
    from .learning import simulated_scan

    calibration = jbpe.calibrate(simulated_scan("twisted", PARTICLES, POINTS, 500))
    rng, sensor = np.random.default_rng(0), jbpe.physics.spin_sensor("twisted", PARTICLES)
    p = np.asarray(sensor.likelihood(rng.uniform(0.1, 3.0, 100)))
    counts = rng.multinomial(200, p, (runs // len(p), len(p))).reshape(runs, -1)
    if bare:
        pair = counts.astype(float), calibration.log_likelihood[0]
        return timed(lambda: np.matmul(*pair), 5)

    def work() -> object:
        posterior = jbpe.estimate(calibration, counts)
        return (
            posterior.map,
            posterior.mean,
            posterior.std,
            posterior.intervals(),
            posterior.warnings,
        )

    timing = timed(work, 5) if runs <= SEQUENCES else Timing(once(work))
    return timing._replace(note=f"{len(calibration.theta)} grid points")


def region_rows() -> Iterator[Row]:
    work, ours = "all summaries, regions and warnings of", apart(described, SEQUENCES, False)
    yield Row(
        f"{work} 10⁴ runs",
        ours,
        "bare product in NumPy",
        apart(described, SEQUENCES, True),
        at_most=4,
    )
    yield Row(f"{work} 10⁶ runs", apart(described, 10**6, False), "10⁴ runs", ours)


def prior(plain: bool) -> Timing:
    import jax

    from jbpe.paper.prior import recover_prior

    likelihood = _twisted()[0].likelihood
    posteriors = (likelihood / likelihood.sum(axis=0)).T
    if plain:
        return timed(lambda: np.linalg.svd(np.eye(POINTS) - posteriors.T @ likelihood.T), 3)
    with jax.enable_x64(True):
        return timed(lambda: jax.block_until_ready(recover_prior(posteriors, likelihood)), 99)


def prior_rows() -> Iterator[Row]:
    yield Row("prior at d=2000", apart(prior, False), "d x d SVD", apart(prior, True), 100)


def probabilities(by_qutip: bool) -> Timing:
    state, theta = jbpe.physics.twisted(PARTICLES), np.linspace(0, np.pi, POINTS)
    if not by_qutip:
        return timed(lambda: np.asarray(jbpe.physics.probabilities(state, theta)), 99)
    import qutip

    # QuTiP lists μ from the top down.
    ket = qutip.Qobj(np.asarray(state)[::-1])
    j_y = qutip.jmat(PARTICLES / 2, "y")
    some = theta[:: POINTS // PLAIN_ANGLES]

    def work() -> np.ndarray:
        return abs(np.array([((-1j * t * j_y).expm() * ket).full()[::-1, 0] for t in some])) ** 2

    with threadpool_limits(1):  # QuTiP at its best: more threads fight over so small a matrix
        np.testing.assert_allclose(work(), jbpe.physics.probabilities(state, some), atol=1e-10)
        return timed(work, 5, PLAIN_ANGLES / POINTS)


def probability_rows() -> Iterator[Row]:
    ours, theirs = apart(probabilities, False), apart(probabilities, True)
    yield Row("probabilities, N=50, 2000 angles", ours, "QuTiP, one thread", theirs, 500)


def feedback(earlier_shots: int, drift: float) -> Timing:
    sensor, rng = jbpe.physics.ramsey(), np.random.default_rng(0)
    theta, settings = sensor.grid(1500), sensor.settings or ()
    counts = rng.multinomial(50, np.asarray(sensor.likelihood(theta)))
    calibration = jbpe.calibrate(jbpe.CalibrationData(theta, sensor.outcomes, counts, settings))
    ups = dict(zip(settings, np.asarray(sensor.likelihood(1.0))[:, 1]))
    belief = jbpe.start(calibration)

    def step() -> None:
        nonlocal belief
        setting = jbpe.best_setting(belief)
        belief = jbpe.update(belief, int(rng.random() < ups[str(setting)]), setting)
        if drift:
            belief = jbpe.diffuse(belief, drift)

    for _ in range(earlier_shots):
        step()
    return timed(step, 199)._replace(note=f"{len(calibration.theta)} grid points")


def feedback_rows() -> Iterator[Row]:
    early, work = apart(feedback, 0, 0), "`best_setting` and `update`, 16 settings"
    yield Row(f"{work}, after 10⁴ shots", apart(feedback, 10_000, 0), "the first shots", early)
    yield Row(f"{work}, with `diffuse`", apart(feedback, 0, 0.002))
