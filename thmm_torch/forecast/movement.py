"""How the animals move, regressed on their real steps once the HMM is fitted.

The heading of a step is von Mises about a vector whose length is its concentration. In each state, that vector is

    persistence * last heading + homing * (centre - place) / range + fright * flight * away from the sources

where fright is the chance of a response to the row's own exposure. Persistence and homing each go with it from a calm
value to a frightened one. So an animal's centre is where it heads, but for the sources. Its mean position would not do,
since today's traffic has displaced that.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import i0e, i1e

# A state's coefficients are persistence and homing when calm, the same when frightened, and flight.
TERMS = 5
_HOMING = [1, 3]
_FLIGHT = 4
QUANTILES = 64  # that stand for a distribution of step lengths
# Weak priors, which matter only where the data say nothing: of a state's coefficient; of a centre, in ranges from the
# animal's mean position; and of the log of the factor by which an animal's homing differs from the others'.
_COEFFICIENT_SD = 5.0
_CENTRE_SD = 1.0
_HOMING_SD = 0.3
_MOST_ROUNDS = 40
_TOLERANCE = 1e-3
_PSEUDO_STEPS = 3.0  # with which a state's calm steps stand in for frightened ones that were never seen


class Steps(NamedTuple):
    """The real steps that last one usual interval. Each is [steps], and places and directions are complex."""

    animal: np.ndarray
    place: np.ndarray
    move: np.ndarray
    last_heading: np.ndarray  # 0 if there is none
    away: np.ndarray  # 0 with no source in range
    fright: np.ndarray
    state_chances: np.ndarray  # [steps, N]


class Headings(NamedTuple):
    """The parameters of the headings: one set, or with a leading axis several."""

    coefficients: np.ndarray  # [N, TERMS]
    centre: np.ndarray  # [animals] complex
    pull: np.ndarray  # [animals] what multiplies the km to the centre

    def vectors(self, steps: Steps) -> np.ndarray:
        """Return the vector about which each heading is drawn, as [steps, N]."""
        return self.terms(steps) @ self.coefficients.T

    def terms(self, steps: Steps) -> np.ndarray:
        """Return what the coefficients multiply, as [steps, TERMS]."""
        calm = 1 - steps.fright
        home = self.pull[steps.animal] * (self.centre[steps.animal] - steps.place)
        frightened = (steps.fright * term for term in (steps.last_heading, home, steps.away))
        return np.column_stack([calm * steps.last_heading, calm * home, *frightened])


@dataclass(frozen=True, eq=False)
class Movement:
    """The fitted model of movement: the regression of headings, and the lengths of steps."""

    regression: "_Regression"
    estimate: np.ndarray  # [parameters]
    covariance: np.ndarray
    step_km: np.ndarray  # [2, N, QUANTILES] when calm and when frightened

    @classmethod
    def fit(cls, steps: Steps, mean_place: np.ndarray, range_km: np.ndarray) -> "Movement":
        """Fit the model to real steps, given each animal's mean position and range [animals]."""
        regression = _Regression(steps, mean_place, range_km)
        estimate = regression.maximise()
        return cls(regression, estimate, regression.covariance(estimate), _step_quantiles(steps))

    def draws(self, count: int, rng: np.random.Generator) -> Headings:
        """Stack the estimate, and then so many draws from its normal distribution."""
        variances, directions = np.linalg.eigh(self.covariance)
        square_root = (directions * np.sqrt(variances.clip(min=0))) @ directions.T
        scatter = np.vstack([np.zeros_like(self.estimate), even_scores(count, len(self.estimate), rng) @ square_root])
        return Headings(*map(np.stack, zip(*map(self.regression.unpack, self.estimate + scatter), strict=True)))

    def flight_km(self) -> tuple[float, float]:
        """Sum over all steps how much further flight takes the animals from the sources, with a standard error."""
        steps = self.regression.steps
        exposed = Steps(*(values[steps.fright > 0] for values in steps))
        headings = self.regression.unpack(self.estimate)
        vectors = headings.vectors(exposed)
        push = (exposed.fright * exposed.away)[:, None]
        km = exposed.state_chances * np.abs(exposed.move)[:, None]

        def gained(flight: np.ndarray) -> np.ndarray:
            """Return the km [N] that each state's steps lead away from the sources, with these coefficients of
            flight.
            """
            changed = vectors + (flight - headings.coefficients[:, _FLIGHT]) * push
            return (km * (_mean_direction(changed) * exposed.away.conj()[:, None]).real).sum(0)

        flight = headings.coefficients[:, _FLIGHT]
        slope = (gained(flight + 1e-4) - gained(flight)) / 1e-4
        own = _FLIGHT + TERMS * np.arange(len(flight))
        variance = slope @ self.covariance[np.ix_(own, own)] @ slope
        return float((gained(flight) - gained(0 * flight)).sum()), float(np.sqrt(max(variance, 0)))


class _Regression:
    """Fits the headings by Fisher scoring. The parameters are each state's, then each animal's centre and log
    homing.
    """

    def __init__(self, steps: Steps, mean_place: np.ndarray, range_km: np.ndarray) -> None:
        self.steps = steps
        self.mean_place = mean_place
        self.range_km = range_km
        self.states = steps.state_chances.shape[1]
        km = np.abs(steps.move)
        self.direction = (steps.move / km.clip(min=1e-12))[:, None]
        # Long steps are the straighter ones, and they are what carries an animal. So each counts by its length.
        mean_km = km @ steps.state_chances / steps.state_chances.sum(0).clip(min=1e-12)
        self.weights = steps.state_chances * km[:, None] / mean_km.clip(min=1e-12)
        of_animals = np.tile([_CENTRE_SD, _CENTRE_SD, _HOMING_SD], len(mean_place))
        self.precision = np.append(np.full(TERMS * self.states, _COEFFICIENT_SD), of_animals) ** -2.0

    def unpack(self, parameters: np.ndarray) -> Headings:
        east, north, log_homing = parameters[TERMS * self.states :].reshape(-1, 3).T
        centre = self.mean_place + self.range_km * (east + 1j * north)
        return Headings(
            parameters[: TERMS * self.states].reshape(-1, TERMS), centre, np.exp(log_homing) / self.range_km
        )

    def maximise(self) -> np.ndarray:
        parameters = np.zeros(len(self.precision))
        best = self._objective(parameters)
        for _ in range(_MOST_ROUNDS):
            scores, information = self._scores_and_information(parameters)
            change = np.linalg.solve(information, scores.sum(0) - self.precision * parameters)
            value = self._objective(parameters + change)
            while value < best - _TOLERANCE:
                change /= 2
                value = self._objective(parameters + change)
            parameters += change
            if value < best + _TOLERANCE:
                break
            best = value
        return parameters

    def covariance(self, parameters: np.ndarray) -> np.ndarray:
        """Give the sandwich, since the weights are no counts."""
        scores, information = self._scores_and_information(parameters)
        bread = np.linalg.inv(information)
        return bread @ ((scores.T @ scores).toarray() + np.diag(self.precision)) @ bread

    def _objective(self, parameters: np.ndarray) -> float:
        vectors = self.unpack(parameters).vectors(self.steps)
        kappa = np.abs(vectors)
        log_density = (vectors * self.direction.conj()).real - kappa - np.log(i0e(kappa))
        return float((self.weights * log_density).sum() - self.precision @ parameters**2 / 2)

    def _scores_and_information(self, parameters: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Return each step's score [steps, parameters], and the expected information with the priors'."""
        steps = self.steps
        headings = self.unpack(parameters)
        terms = headings.terms(steps)
        vectors = terms @ headings.coefficients.T
        of_centre = self.range_km[steps.animal]
        to_centre = headings.centre[steps.animal] - steps.place
        of_animal = headings.pull[steps.animal, None] * np.column_stack([of_centre, 1j * of_centre, to_centre])
        scores = sparse.csr_array((len(terms), len(parameters)))
        information = np.diag(self.precision)
        for state, vector in enumerate(vectors.T):
            homing = np.interp(steps.fright, [0, 1], headings.coefficients[state, _HOMING])
            slopes = np.hstack([terms, homing[:, None] * of_animal])  # of the vector, [steps, TERMS + 3]
            weight = self.weights[:, state, None]
            residual = self.direction - _mean_direction(vector)[:, None]
            scores += self._spread(weight * (slopes * residual.conj()).real, state)
            kappa = np.abs(vector).clip(min=1e-6)[:, None]
            length = i1e(kappa) / i0e(kappa)
            turned = slopes * np.exp(-1j * np.angle(vector))[:, None]
            for part, variance in ((turned.real, 1 - length / kappa - length**2), (turned.imag, length / kappa)):
                root = self._spread(np.sqrt(weight * variance.clip(min=0)) * part, state)
                information += (root.T @ root).toarray()
        return scores, information

    def _spread(self, values: np.ndarray, state: int) -> sparse.csr_array:
        """Put values [steps, TERMS + 3] in the columns of a state's parameters and of each step's animal's."""
        of_state = np.broadcast_to(TERMS * state + np.arange(TERMS), (len(values), TERMS))
        columns = np.hstack([of_state, TERMS * self.states + 3 * self.steps.animal[:, None] + np.arange(3)])
        shape = len(values), len(self.precision)
        return sparse.csr_array((values.ravel(), columns.ravel(), values.shape[1] * np.arange(len(values) + 1)), shape)


def even_scores(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw normal scores [count, size] whose covariance is as near to the identity as so few allow."""
    scores = rng.normal(size=(count, size))
    if count < 2:
        return scores
    left, _, right = np.linalg.svd(scores - scores.mean(0), full_matrices=False)
    rank = min(count - 1, size)
    return left[:, :rank] @ right[:rank] * np.sqrt((count - 1) * size / rank)


def _mean_direction(vectors: np.ndarray) -> np.ndarray:
    """Give the expected unit vector of each von Mises distribution."""
    kappa = np.abs(vectors).clip(min=1e-9)
    return vectors / kappa * i1e(kappa) / i0e(kappa)


def _step_quantiles(steps: Steps) -> np.ndarray:
    """Give the mean of each of equally likely classes of the real steps, so that no family need fit them."""
    order = np.argsort(np.abs(steps.move))
    km = np.abs(steps.move)[order]
    chances = steps.state_chances[order] + 1e-12
    fright = steps.fright[order, None]
    calm = chances * (1 - fright) + 1e-15
    frightened = chances * fright + _PSEUDO_STEPS * calm / calm.sum(0)
    edges = np.linspace(0, 1, QUANTILES + 1)
    means = []
    for weights in np.hstack([calm, frightened]).T:
        shares = np.append(0, weights / weights.sum())
        totals = np.interp(edges, shares.cumsum(), (shares * np.append(0, km)).cumsum())
        means.append(np.diff(totals) * QUANTILES)
    return np.reshape(means, (2, -1, QUANTILES))
