"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets (StRD).

The models, data, starts and certified values are from the National Institute of
Standards and Technology. `data.json` holds the numbers of its files.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _chwirut(b: Array, x: Array) -> Array:
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b: Array, x: Array) -> Array:
    def cycle(period: Array | int, cosine: Array, sine: Array) -> Array:
        angle = 2 * jnp.pi * x / period
        return cosine * jnp.cos(angle) + sine * jnp.sin(angle)

    return b[0] + cycle(12, *b[1:3]) + cycle(*b[3:6]) + cycle(*b[6:9])


def _gauss(b: Array, x: Array) -> Array:
    def peak(height: Array, centre: Array, width: Array) -> Array:
        return height * jnp.exp(-((x - centre) ** 2) / width**2)

    return b[0] * jnp.exp(-b[1] * x) + peak(*b[2:5]) + peak(*b[5:8])


def _lanczos(b: Array, x: Array) -> Array:
    return b[0::2] @ jnp.exp(-b[1::2, None] * x)


def _rational(b: Array, x: Array) -> Array:
    """A ratio of two polynomials of one degree, with 1 as the lower one's constant."""
    degree = len(b) // 2
    powers = jnp.stack([x**k for k in range(1, degree + 1)])
    return (b[0] + b[1 : degree + 1] @ powers) / (1 + b[degree + 1 :] @ powers)


MODELS: dict[str, Callable[..., Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * jnp.exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
    "Thurber": _rational,
}


class Problem(NamedTuple):
    """A regression, with its two starts and its certified solution."""

    name: str
    x: np.ndarray  # One row for each predictor.
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    certified_sum: float
    deviations: np.ndarray  # The certified standard deviations.

    def residuals(self, params: Array) -> Array:
        return MODELS[self.name](params, *self.x) - self.y

    def sum_of_squares(self, params: Array) -> Array:
        return jnp.sum(self.residuals(params) ** 2)

    def right_digits(self, params: list[float]) -> float:
        """The log relative error of the worst parameter, from 0 to NIST's 11."""
        error = np.max(np.abs(np.array(params) / self.certified - 1))
        return float(-np.log10(max(error, 1e-11))) if error < 1 else 0.0


def load() -> dict[str, Problem]:
    stored = json.loads(Path(__file__).with_name("data.json").read_text())
    problems = {}
    for name, fields in stored["problems"].items():
        x, y, starts, certified = (
            np.array(fields[key], float) for key in ("x", "y", "starts", "certified")
        )
        y = np.log(y) if name == "Nelson" else y  # Its model is for log y.
        problems[name] = Problem(
            name,
            x,
            y,
            starts,
            certified,
            fields["sum_of_squares"],
            np.array(fields["deviations"]),
        )
    return problems
