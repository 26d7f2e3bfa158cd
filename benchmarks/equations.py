"""Fields from several partial differential equations, each with a law and a term that breaks it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TEN_TERMS = "1, u, u^2, u_x, u*u_x, (u^3)_x, u_xx, (u^2)_xx, u_xxx, u_xxxx"
Fields = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]  # and their coordinates


class Case(NamedTuple):
    """``solve(size)`` gives the fields, under a violation of the law of that size."""

    solve: Callable[[float], Fields]
    terms: str
    law: str
    violation: float  # its size over the share of noise, for a test of the power
    order: int = 1


def integrate(
    start: np.ndarray,
    linear: np.ndarray | float,
    nonlinear: Callable[[np.ndarray], np.ndarray],
    t: np.ndarray,
    substeps: int = 40,
) -> np.ndarray:
    """Runge and Kutta's method for v' = linear v + nonlinear(v), with an integrating factor."""
    h = (t[1] - t[0]) / substeps
    half, v, frames = np.exp(linear * h / 2), start, []
    for _ in t:
        frames.append(v)
        for _ in range(substeps):
            a = nonlinear(v)
            b = nonlinear(half * (v + h / 2 * a))
            c = nonlinear(half * v + h / 2 * b)
            d = nonlinear(half * (half * v + h * c))
            v = half * (half * (v + h / 6 * a) + h / 3 * (b + c)) + h / 6 * d
    return np.array(frames)


def line(length: float, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A periodic axis: its points, their angles, and the derivative of each mode."""
    angle = np.arange(points) * 2 * np.pi / points
    return angle * length / (2 * np.pi), angle, 2j * np.pi * np.arange(points // 2 + 1) / length


def advected(
    start: np.ndarray, linear: np.ndarray, d: np.ndarray, t: np.ndarray, cubic: float = 0
) -> np.ndarray:
    """The solution of u_t = -u u_x + cubic (u^3)_x + linear u."""

    def flux(v: np.ndarray) -> np.ndarray:
        u = np.fft.irfft(v)
        return d * np.fft.rfft(u * u * (cubic * u - 0.5))

    return np.fft.irfft(integrate(np.fft.rfft(start), linear, flux, t))


def kdv(leak: float = 0, viscosity: float = 0, points: int = 256, frames: int = 100) -> Fields:
    (x, s, d), t = line(60, points), np.arange(frames) * 10 / frames
    start = 2 * np.cos(2 * s) + np.sin(3 * s + 1) + 0.5
    return {"u": advected(start, viscosity * d**2 - d**3 - leak, d, t)}, {"t": t, "x": x}


def kuramoto(dispersion: float = 0) -> Fields:
    (x, s, d), t = line(64, 256), np.arange(100) * 0.4
    start = np.cos(7 * s) + np.sin(5 * s + 1) + np.cos(2 * s + 2)
    return {"u": advected(start, dispersion * d**3 - d**2 - d**4, d, t)}, {"t": t, "x": x}


def burgers(cubic: float = 0) -> Fields:
    (x, s, d), t = line(16, 256), np.arange(100) * 0.05
    start = 0.6 * np.cos(2 * s) + 0.4 * np.sin(3 * s + 1) + 0.3 * np.sin(s)
    return {"u": advected(start, 0.1 * d**2, d, t, cubic)}, {"t": t, "x": x}


def sine_gordon(damping: float = 0) -> Fields:
    """u_tt = u_xx - sin(u) - damping u_t."""
    (x, s, d), t = line(30, 96), np.arange(80) * 0.2

    def rates(state: np.ndarray) -> np.ndarray:
        u, u_t = state
        return np.array([u_t, np.fft.irfft(d**2 * np.fft.rfft(u)) - np.sin(u) - damping * u_t])

    start = np.array([1.5 * np.cos(2 * s) + np.sin(3 * s + 1), 0.5 * np.sin(s)])
    return {"u": integrate(start, 0, rates, t, 10)[:, 0]}, {"t": t, "x": x}


def shallow_water(rain: float = 0) -> Fields:
    """h_t = -(h u)_x + rain and u_t = -u u_x - h_x, each with a diffusion of 0.05."""
    (x, s, d), t = line(20, 96), np.arange(64) * 0.12

    def fluxes(v: np.ndarray) -> np.ndarray:
        h, u = np.fft.irfft(v)
        return np.fft.rfft([rain + 0 * h, 0 * u]) - d * np.fft.rfft([h * u, u * u / 2 + h])

    start = np.fft.rfft([1 + 0.3 * np.cos(2 * s), 0.2 * np.sin(s + 1) + 0.1 * np.cos(3 * s)])
    h, u = np.fft.irfft(integrate(start, 0.05 * d**2, fluxes, t, 10)).swapaxes(0, 1)
    return {"h": h, "u": u}, {"t": t, "x": x}


def allen_cahn(stretch: float = 0, points: int = 32, frames: int = 24) -> Fields:
    """u_t = (0.1 + stretch) u_xx + 0.1 u_yy + u - u^3."""
    x, t = line(12, points)[0], np.arange(frames) * 2 / frames
    kx, ky = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(points, x[1])] * 2, indexing="ij")
    noise = np.fft.fft2(np.random.default_rng(0).normal(size=kx.shape))
    start = np.fft.ifft2(noise * np.exp(-(kx**2 + ky**2) / 2)).real

    def cube(v: np.ndarray) -> np.ndarray:
        return -np.fft.fft2(np.fft.ifft2(v).real ** 3)

    linear = 1 - (0.1 + stretch) * kx**2 - 0.1 * ky**2
    u = integrate(np.fft.fft2(0.4 * start / start.std()), linear, cube, t, 4)
    return {"u": np.fft.ifft2(u).real}, {"t": t, "x": x, "y": x}


def by_euler(
    rate: Callable[..., np.ndarray], start: np.ndarray, x: np.ndarray, step: float, substeps: int
) -> Fields:
    """100 frames of u_t = rate(u, u_x, u_xx), by Euler's method and central differences."""
    u, frames = start, []
    for _ in range(100):
        frames.append(u)
        for _ in range(substeps):
            right, left = np.roll(u, -1), np.roll(u, 1)
            u_x, u_xx = (right - left) / (2 * x[1]), (right - 2 * u + left) / x[1] ** 2
            u = u + step / substeps * rate(u, u_x, u_xx)
    return {"u": np.array(frames)}, {"t": step * np.arange(100), "x": x}


def fisher_by_euler(points: int = 128, substeps: int = 10) -> Fields:
    x = line(40, points)[0]
    start = 0.5 * np.exp(-((x - 14) ** 2) / 2) + 0.2 * np.exp(-((x - 26) ** 2) / 4)
    return by_euler(lambda u, _, u_xx: u - u**2 + 0.5 * u_xx, start, x, 0.08, substeps)


def burgers_by_euler(points: int = 256, substeps: int = 10) -> Fields:
    x, s, _ = line(16, points)
    start = 0.6 * np.cos(2 * s) + 0.4 * np.sin(3 * s + 1) + 0.3 * np.sin(s)
    return by_euler(lambda u, u_x, u_xx: 0.1 * u_xx - u * u_x, start, x, 0.05, substeps)


# Each has its terms, a true law, and a law that is 5% off.
SOLVED = {
    "Fisher-KPP": (fisher_by_euler, "u, u^2, u_x, u_xx", "[u] = 1, [u_xx] = 0.5", "[u_xx] = 0.525"),
    "Burgers": (burgers_by_euler, TEN_TERMS, "galilean, conserved(u)", "[u_xx] = 0.105"),
}

CASES = {
    "KdV, mass": Case(kdv, TEN_TERMS, "conserved(u)", 0.02),
    "KdV, energy": Case(lambda size: kdv(0, size), TEN_TERMS, "conserved(u^2)", 0.1),
    "Kuramoto-Sivashinsky": Case(kuramoto, TEN_TERMS, "mirror(x, u)", 0.07),
    "Burgers": Case(burgers, TEN_TERMS, "galilean", 0.1),
    "Sine-Gordon": Case(
        sine_gordon, "1, sin(u), u_t, u_x, u_xx", "conserved(u_t^2/2 + u_x^2/2 - cos(u))", 0.06, 2
    ),
    "Shallow water": Case(
        shallow_water, "1, h_x, (h*u)_x, u*u_x, h_xx, u_xx", "conserved(h), conserved(u)", 0.005
    ),
    "Allen-Cahn": Case(allen_cahn, "u, u^3, u_x, u_xx, u_xy, u_yy", "isotropic", 0.25),
}
