"""Dense textbook computations, which share no code with romkit."""

import numpy as np
import scipy.linalg


def whitening(product):
    """L with X = LLᵀ: the rows u @ L have V's geometry in the Euclidean product."""
    return np.linalg.cholesky(product.matrix.toarray())


def projection_errors(states, modes):
    """(K, n) Euclidean distances to the nested spans of orthonormal rows."""
    spans = [modes[:n] for n in range(1, len(modes) + 1)]
    return np.column_stack([np.linalg.norm(states - states @ v.T @ v, axis=1) for v in spans])


def greedy_picks(states):
    """The pivots of column-pivoted QR, and the error at which each was picked."""
    triangle, pivots = scipy.linalg.qr(states.T, mode="r", pivoting=True)
    return pivots, np.abs(np.diag(triangle))


def saddle_point_pbdw(states, modes, representers):
    """Solve [[I, G], [Gᵀ, 0]] in orthonormal bases. Returns the estimates and β."""
    observed = np.linalg.qr(representers.T)[0].T
    cross, (m, n) = observed @ modes.T, (len(observed), len(modes))
    system = np.block([[np.eye(m), cross], [cross.T, np.zeros((n, n))]])
    solution = np.linalg.solve(system, np.vstack([observed @ states.T, np.zeros((n, len(states)))]))
    return solution[:m].T @ observed + solution[m:].T @ modes, scipy.linalg.svdvals(cross).min()


def least_squares_pbdw(states, modes, representers):
    """The tutorial's explicit formula: v* by least squares, then its correction in W_m."""
    observed = np.linalg.qr(representers.T)[0].T
    background = np.linalg.lstsq(observed @ modes.T, observed @ states.T)[0].T @ modes
    return background + (states - background) @ observed.T @ observed


def rms(values, axis=0):
    return np.sqrt(np.mean(np.square(values), axis=axis))
