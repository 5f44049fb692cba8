"""Plain NumPy versions of the kernels. Each takes the slow, obvious way, so that it shares no trick with its kernel."""

from dataclasses import dataclass
from math import erfc

import numpy as np


@dataclass
class Tree:
    parent: np.ndarray
    segments: np.ndarray
    leg_bus: np.ndarray
    leg_ends: np.ndarray
    leg_law: np.ndarray
    tap_branch: np.ndarray
    tap_slopes: np.ndarray

    def incidence(self):
        """[legs, 3 buses]: +1 where a leg's current leaves a node, -1 where it returns."""
        table = np.zeros((len(self.leg_bus), 3 * len(self.parent)))
        for leg, (bus, (p, q)) in enumerate(zip(self.leg_bus, self.leg_ends, strict=True)):
            table[leg, 3 * bus + p] = 1
            if q >= 0:
                table[leg, 3 * bus + q] = -1
        return table


def admittance_ratio(law, volts):
    base, exponent, low, least, most, limit = law
    pu = volts / base
    if exponent == 2 or pu < low:
        return 1.0
    held = np.clip(pu, least, most)
    amps = min(held ** (exponent - 1), limit)
    return np.interp(pu, [low, least], [low, amps]) / pu if low > 0 and pu < least else amps / held


def sweep(tree, scale, steps, siemens, root, drawn, branch=0, x=0.0, amps=(0, 0, 0), linear=False):
    """The state [3, buses, 3] from one dense system in all bus voltages and series currents."""
    n, amps = len(tree.parent), np.asarray(amps, complex)
    ratio, series, transfer, near_shunt, far_shunt = tree.segments.transpose(1, 0, 2, 3).copy()
    series, near_shunt, far_shunt = (m * scale[:, None, None] for m in (series, near_shunt, far_shunt))
    for k, step, slopes in zip(tree.tap_branch, steps, tree.tap_slopes, strict=True):
        ratio[k] += step * slopes[0]
        transfer[k] += step * slopes[1]
    inside = np.zeros((2, n, 3), complex)
    if branch:
        inside[:, branch] = (1 - x) * amps, x * amps

    system, known = np.zeros((2, n, 3, 2, n, 3), complex), np.zeros((2, n, 3), complex)
    known[0, 0], known[1] = root, drawn + inside[1]
    for k, up in enumerate(tree.parent):
        system[0, k, :, 0, k] = system[1, k, :, 1, k] = np.eye(3)
        if k:
            system[0, k, :, 0, up], system[0, k, :, 1, k] = -ratio[k], series[k]
            system[1, k, :, 0, k] -= far_shunt[k]
            system[1, up, :, 0, up] -= near_shunt[k]
            system[1, up, :, 1, k] = -transfer[k]
            known[1, up] += inside[0, k]
    legs, ratios = tree.incidence(), np.ones(len(siemens))
    for _ in range(1 if linear else 60):
        loaded = system.reshape(6 * n, 6 * n).copy()
        loaded[3 * n :, : 3 * n] -= legs.T @ np.diag(siemens * ratios) @ legs
        volts, through = np.linalg.solve(loaded, known.ravel()).reshape(2, n, 3)
        ratios = np.array([admittance_ratio(*p) for p in zip(tree.leg_law, abs(legs @ volts.ravel()), strict=True)])

    def times(matrices, vectors):
        return np.einsum("kij,kj->ki", matrices, vectors)

    near = times(near_shunt, volts[tree.parent]) + times(transfer, through) + inside[0]
    near[0] = 0
    return np.array([volts, near, through - times(far_shunt, volts) - inside[1]])


def wls(model, weights, measured):
    root = np.sqrt(weights)
    states = np.linalg.lstsq(model * root[:, None], measured * root, rcond=None)[0]
    residuals = measured - model @ states
    return states, residuals, weights @ abs(residuals) ** 2


def block_omp(blocks, measured, most, least):
    """Carta's algorithm 2, with each block scored by its own least-squares fit."""

    def left(columns, target):
        return target - columns.T @ np.linalg.lstsq(columns.T, target, rcond=1e-9)[0]

    chosen, residual, scores = [], measured, []
    for _ in range(most):
        scores.append([0 if k in chosen else ((residual - left(b, residual)) ** 2).sum() for k, b in enumerate(blocks)])
        if max(scores[-1]) <= least:
            break
        chosen.append(int(np.argmax(scores[-1])))
        residual = left(np.concatenate(blocks[chosen]), measured)
    return chosen, residual, np.array(scores)


def scan_point(ends, residual, weights, volts, ohms, x):
    """(cost, fit, current) at x, by Gauss-Newton to convergence with numerical derivatives."""
    response = (1 - x) * ends[0] + x * ends[1]
    used = len(residual) - (weights is not None)

    def left(parts):
        amps, out = parts.view(complex), residual - parts @ response
        if weights is not None:
            thevenin = (1 - x) ** 2 * ohms[0] + x * (1 - x) * ohms[1] + x**2 * ohms[2]
            power = np.vdot((1 - x) * volts[0] + x * volts[1] - thevenin @ amps, amps)
            out[-2:] -= weights @ [power.imag, power.real]
        return out

    linear = len(residual) - 2 * (weights is not None)
    parts = np.linalg.lstsq(response[:, :linear].T, residual[:linear], rcond=None)[0]
    for _ in range(30):
        slopes = np.array([(left(parts - step) - left(parts + step)) / 2e-4 for step in 1e-4 * np.eye(len(parts))])
        parts = parts + np.linalg.lstsq(slopes[:, :used].T, left(parts)[:used], rcond=None)[0]
    fit = (left(parts)[:used] ** 2).sum()
    if weights is not None:
        spread = 1 + slopes[:, -1] @ np.linalg.solve(response[:, :linear] @ response[:, :linear].T, slopes[:, -1])
        fit -= 2 * np.log(erfc(left(parts)[-1] / np.sqrt(2 * spread)) / 2)
    volume = np.linalg.slogdet(slopes[:, :used] @ slopes[:, :used].T)[1]
    return fit + volume + (len(parts) - (weights is not None)) * np.log(parts @ parts), fit, parts


def watch(estimators, pull, limits, mean, frame):
    """(whether the frame is a step, its change from the mean). `estimators` holds (channels, model, weights)."""
    turn = np.exp(1j * np.angle(np.nansum(pull * mean * frame.conj())))
    change = np.nan_to_num(frame * turn - mean)
    costs = [wls(model, weights, change[channels])[2] for channels, model, weights in estimators]
    return bool((np.array(costs) > limits).any()), change
