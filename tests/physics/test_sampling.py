import jax
import numpy as np

from jbpe import physics

P = np.array([0.2, 0.0, 0.5, 0.3])


def test_sequences_are_multinomial():
    counts = np.asarray(physics.sample_sequences(jax.random.key(0), P, 10**9, 4000))
    assert (counts.sum(axis=1) == 10**9).all()
    assert not counts[:, 1].any()
    z = (counts[:, 0] - 0.2e9) / np.sqrt(0.16e9)
    assert abs(z.mean()) < 4 / np.sqrt(4000)
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / 4000)


def test_training_shots_follow_q():
    q = np.array([0, 1, 3])
    counts = physics.sample_training_set(jax.random.key(1), np.tile(P, (3, 1)), 40_000, q)
    shots = np.asarray(counts).sum(axis=1)
    assert (shots.sum(), shots[0]) == (40_000, 0)
    assert abs(shots[1] - 10_000) < 4 * np.sqrt(40_000 * 3 / 16)
