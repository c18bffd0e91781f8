"""Normal noise: with the variance a² + b² g², or with a covariance between the entries of a reading."""

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ZERO, Node, apply, number, substitute
from oedengine.likelihoods.base import Likelihood, Span
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time

# The sd at times outside the sensor's windows when its noise has no value, so that a reading tells nothing.
_BLIND = 1e150
# For noise that typical values leave open. It is small enough to ask of the solver what any real sensor would.
_STAND_IN = [number(1e-12), number(1e-3)]


class Normal(Likelihood):
    normal = True

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        noise, width = sensor.noise, sensor.width
        keys = (
            "sd" if noise.variance is None else "variance",
            "relative_sd" if noise.relative_variance is None else "relative_variance",
        )
        written = (1 if noise.covariance else getattr(noise, keys[0]) or 0, getattr(noise, keys[1]) or 0)
        self._written = terms = list(map(scope.compile, written))
        self.modelled = any(term.symbols - {"t"} for term in terms)
        if self.modelled:
            terms = substitute(terms, scope.typical | scope.typical_path)
            usable = all(term.value >= 0 if term.is_number else term.symbols == {"t"} for term in terms)
            terms = terms if usable and any(term is not ZERO for term in terms) else _STAND_IN
        self._typical = terms
        self._terms = Function.of(terms, [], [f"{path}.noise.{key}" for key in keys])
        entries = dict(enumerate(scope.compile(entry) for row in noise.covariance or [] for entry in row))
        self._covariance = Function(entries, (width, width), [], [f"{path}.noise.covariance"] * width)
        self.steady = not (self._terms.symbols or self._covariance.symbols)
        self.departure = "a sensor's noise grows with the signal" if 1 in self._terms.entries else None
        self._constant: tuple[Array, Array] | None = None

    def _coefficients(self, t: Array) -> tuple[Array, Array]:
        """a and b, which broadcast against t. With a covariance, a is 1."""
        if self._constant:
            return self._constant
        terms, matters = self._terms(t), self.open(t)
        self._terms.refuse(matters & ~np.isfinite(terms), t, NOTHING)
        self._terms.refuse(matters & (terms < 0), t, NOTHING, "is negative; it must be greater than 0")
        valid = (terms >= 0).all(axis=0) & (terms.sum(axis=0) > 0)
        reason = "is 0, and a perfect sensor has no best schedule; give it some noise"
        self._terms.refuse(np.broadcast_to(matters & ~valid, terms.shape), t, NOTHING, reason)
        fixed = terms[0] if self.sensor.noise.variance is None else np.sqrt(np.abs(terms[0]))
        relative = terms[1] if self.sensor.noise.relative_variance is None else np.sqrt(np.abs(terms[1]))
        if not self._terms.symbols and valid.size and valid.all():
            self._constant = fixed.flat[0], relative.flat[0]
        return np.where(valid, fixed, _BLIND), np.where(valid, relative, 0)

    def variance(self, signal: Node, typical: bool = False) -> Node:
        noise, (a, b) = self.sensor.noise, self._typical if typical else self._written
        fixed, relative = a * a if noise.variance is None else a, b * b if noise.relative_variance is None else b
        return apply("where", apply("<", apply("min", a, b), 0), -1, fixed + relative * (signal * signal))

    def sd(self, t: Array, g: Array) -> Array:
        fixed, relative = self._coefficients(t)
        if not self.departure:
            return fixed
        # hypot is several times slower, and is needed only where a square would overflow or vanish.
        with np.errstate(over="ignore", under="ignore"):
            sd = np.sqrt(np.square(fixed) + np.square(relative * g))
        return sd if not sd.size or 1e-150 < sd.min() <= sd.max() < np.inf else np.hypot(fixed, relative * g)

    def whiten(self, t: Array, g: Array) -> Array:
        fixed, relative = self._coefficients(t)
        if not self.departure:
            return self.decorrelate(t, g / fixed)
        with np.errstate(all="ignore"):
            h = np.arcsinh(relative / fixed * g)
            h = h if (fixed > 0).all() else np.where(fixed > 0, h, np.log(g))
            return np.where(relative > 0, h / relative, g / fixed)

    def unwhiten(self, t: Array, h: Array) -> Array:
        fixed, relative = self._coefficients(t)
        with np.errstate(all="ignore"):
            g = np.where(fixed > 0, fixed / relative * np.sinh(relative * h), np.exp(relative * h))
        return np.where(relative > 0, g, fixed * self.decorrelate(t, h, undo=True))

    def _root(self, t: Array) -> Array:
        covariance, path = self._covariance, self._covariance.paths[0]
        matrices = np.moveaxis(covariance.finite(t if covariance.symbols else 0.0), (0, 1), (-2, -1))
        if not np.allclose(matrices, matrices.mT, rtol=1e-8, atol=0):
            raise ProblemError.at(path, "must be symmetric")
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            message = f"a combination of its variables gets variance {np.linalg.eigvalsh(matrices).min():.3g}"
            raise ProblemError.at(path, f"must be positive definite, but {message}") from None

    def decorrelate(self, t: Array, values: Array, undo: bool = False) -> Array:
        if not self.sensor.noise.covariance:
            return values
        root = self._root(t)
        by_site = values.reshape(len(values) // self.sensor.width, self.sensor.width, *values.shape[1:])
        return np.einsum("...ij,sj...->si...", root if undo else np.linalg.inv(root), by_site).reshape(values.shape)

    def undefined(self, t: Array, g: Array) -> tuple[Array, str] | None:
        if not self.departure or (fixed := self._coefficients(t)[0]).all():
            return None
        reason = "is not above 0, so relative_sd alone would leave it without noise; add a small sd, or use windows"
        return (fixed == 0) & (g <= 0), reason

    def draw(self, t: Array, g: Array, generator: np.random.Generator) -> Array:
        return g + self.sd(t, g) * self.decorrelate(t, generator.standard_normal(g.shape), undo=True)

    def log_probability(self, t: Array, g: Array, span: Span) -> Array:
        sd, errors = self.sd(t, g), self.decorrelate(t, span.value - g)
        density = -0.5 * (errors / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
        if not self.sensor.noise.covariance:
            return density
        roots = np.diagonal(self._root(t), axis1=-2, axis2=-1)
        return density - np.log(roots).mean(axis=-1)

    def log_sd_slope(self, t: Array, g: Array) -> Array:
        """In the signal."""
        fixed, relative = self._coefficients(t)
        return relative**2 * g / np.maximum(fixed**2 + (relative * g) ** 2, 1e-300)

    def scores(self, t: Array, g: Array, span: Span, names: list[str]) -> Array:
        sd = self.sd(t, g)
        errors = self.decorrelate(t, span.value - g) / sd
        return (errors / sd + (errors**2 - 1) * self.log_sd_slope(t, g))[None]

    def curvature(self, t: Array, g: Array, span: Span | None, names: list[str]) -> Array:
        return np.sqrt(self.sd(t, g) ** -2.0 + 2 * self.log_sd_slope(t, g) ** 2)[None, None]

    def _relative(self, t: Array, g: Array, origin: Array) -> tuple[Array, Array]:
        """The signal and its sd, in units of the sd at the origin."""
        unit = self.sd(t, origin)
        return self.decorrelate(t, g - origin) / unit, np.broadcast_to(self.sd(t, g) / unit, g.shape)

    def factors(self, t: Array, g: Array, origin: Array) -> Array:
        mean, sd = self._relative(t, g, origin)
        return np.array([mean / sd**2, -0.5 / sd**2, -0.5 * (mean / sd) ** 2 - np.log(sd)])

    def statistics(self, t: Array, g: Array, origin: Array, counts: Array, generator: np.random.Generator) -> Array:
        """The readings' sum, and the sum of their squares."""
        mean, sd = self._relative(t, g, origin)
        total = counts * mean + np.sqrt(counts) * sd * generator.standard_normal(g.shape)
        scatter = 2 * generator.standard_gamma(np.maximum(counts - 1, 0) / 2, g.shape)
        return np.array([total, total**2 / np.maximum(counts, 1) + sd**2 * scatter])
