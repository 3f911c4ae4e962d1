"""One term's Gram matrix K = AQAᵀ as a function of the fitted parameters, from a few exact ones.

Forming K is the whole cost of a direct fit. A term's parameters are of two kinds:

    its scale    If all its sd are multiplied by one factor, K is multiplied by the square.
    its shape    Its ranges, and the ratio of its two kinds of sd. K is smooth in their logarithms.

K is formed exactly at a few shapes, the *nodes*. Between them, log trace(K) and K/trace(K) are
interpolated by kriging with a linear trend. So K is always a weighted sum of the nodes' matrices,
and kriging's own error says where another node is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._operators.dense import DenseModel
from ..._parallel.triangle import Triangle
from ..._solvers.direct.gram import Gram, ScaledCovariance
from ..._solvers.state import State, empty
from .likelihood import Family, TermParameters

# Kriging takes K to change its character over this distance in the logarithm of a range.
_CORRELATION_LENGTH = 2.0
# The variance of the linear trend, beside that of the rest. It is large, to leave the trend free.
_TREND_VARIANCE = 100.0
# This is added to each node's own variance, since close nodes make kriging ill-conditioned. For the
# same reason the weights carry much rounding, so their central differences take a long step.
_NUGGET = 1e-9
_DIFFERENCE_STEP = 3e-3
# Shapes closer than this are the same. One closer than the next replaces a node, since the
# rounding in two such matrices would swamp their difference.
_SAME_SHAPE = 1e-10
_CLOSEST_NODES = 0.01
# Beyond so many nodes, the one that is furthest from the fit makes room.
MOST_NODES = 8
# K is trusted where kriging's error is below this. That is strict, since the likelihood also feels
# the smallest eigenvalues of K, whose relative errors are tens of times larger.
_VALUE_ERROR = 2e-3
# The slopes of K at a node are trusted if kriging's error in them is below this part of their
# size. That moves the fit by about the same part of its sd.
_SLOPE_ERROR = 0.1
# A node that is there to give a slope lies this far along its axis.
_FIRST_SPACING = 0.7
_LATER_SPACING = 0.3


@dataclass
class Nodes:
    """Checkpoints hold this."""

    logs: np.ndarray = empty(0, 0)  # the θ of each node


class InterpolatedGram:
    """Every method that takes `report` is collective, and may form a matrix."""

    def __init__(self, A: DenseModel, family: Family, term: TermParameters, saved: State) -> None:
        self._A = A
        self._family = family
        self._term = term
        self._saved = saved
        self._nodes = saved.keep(Nodes())
        self._grams: list[Gram] = []
        self._log_traces = np.zeros(0)  # of each node's K at the scale 1

    @property
    def matrices(self) -> list[Triangle]:
        return [gram.matrix for gram in self._grams]

    @property
    def is_single(self) -> bool:
        return any(gram.progress.is_single for gram in self._grams)

    def weights(self, logs: np.ndarray) -> np.ndarray:
        """K at θ is the sum of the nodes' matrices times these."""
        distances = self._distances(logs)
        if distances.min() <= _SAME_SHAPE:
            kriging = np.eye(len(distances))[distances.argmin()]
        else:
            kriging = self._solve(_kernel(self._node_shapes(), self._shape(logs))[:, 0])
        log_scales = (logs - self._nodes.logs) @ self._term.scale
        return kriging * np.exp(2 * log_scales + kriging @ self._log_traces - self._log_traces)

    def weight_slopes(self, logs: np.ndarray, parameter: int) -> np.ndarray:
        """The derivative of `weights` by one part of θ."""
        step = _DIFFERENCE_STEP * np.eye(len(logs))[parameter]
        return (self.weights(logs + step) - self.weights(logs - step)) / (2 * _DIFFERENCE_STEP)

    def distance(self, logs: np.ndarray) -> float:
        """From the shape of θ to the nearest node."""
        return float(self._distances(logs).min())

    def is_trusted(self, logs: np.ndarray) -> bool:
        """Whether kriging's standard error at θ is small. Collective."""
        here = self._shape(logs)
        covariances = _kernel(self._node_shapes(), here)[:, 0]
        variance = _kernel(here, here)[0, 0] - covariances @ self._solve(covariances)
        return not self._A.data.team.any(variance > _VALUE_ERROR**2)

    def is_exact(self, logs: np.ndarray) -> bool:
        return not self._A.data.team.any(self.distance(logs) > _SAME_SHAPE)

    def add_node(self, logs: np.ndarray, report: Callable[[str], None]) -> None:
        """Make K exact at θ, if it is not already."""
        nodes = self._nodes
        if len(nodes.logs) == 0:
            nodes.logs = logs[None].copy()
        distances = self._A.data.team.broadcast(self._distances(logs))
        if _SAME_SHAPE < distances.min() < _CLOSEST_NODES:
            nodes.logs[distances.argmin()] = logs
        elif distances.min() > _SAME_SHAPE and len(distances) == MOST_NODES:
            nodes.logs[distances.argmax()] = logs
        elif distances.min() > _SAME_SHAPE:
            nodes.logs = np.vstack([nodes.logs, logs])
        self._form_nodes(report)

    def secure_slopes(
        self, logs: np.ndarray, report: Callable[[str], None], only_if_unknown: bool
    ) -> bool:
        """Add nodes beside θ until the slopes of K there can be trusted, or at least are not
        unknown. Returns whether any was added."""
        allowed = _TREND_VARIANCE**0.5 / 2 if only_if_unknown else _SLOPE_ERROR
        spacing = _FIRST_SPACING if only_if_unknown else _LATER_SPACING
        is_added = False
        for axis, parameter in enumerate(self._term.shape_parameters):
            if self._A.data.team.any(self._slope_error(logs, axis) > allowed):
                self.add_node(self._beside(logs, parameter, spacing), report)
                is_added = True
        return is_added

    def _beside(self, logs: np.ndarray, parameter: int, spacing: float) -> np.ndarray:
        """θ with one parameter moved down or up, whichever is further from the nodes."""
        step = spacing * np.eye(len(logs))[parameter]
        best = max((logs - step, logs + step), key=self.distance)
        return self._A.data.team.broadcast(best)

    def _slope_error(self, logs: np.ndarray, axis: int) -> float:
        """Kriging's standard error of a slope, over the slope's typical size."""
        shapes = self._node_shapes()
        here = self._shape(logs)
        offsets = shapes[:, axis] - here[0, axis]
        # The covariances of the slope with the nodes, and its own variance, by differentiation.
        smooth_part = _gaussian(shapes, here)[:, 0] * offsets / _CORRELATION_LENGTH**2
        covariances = smooth_part + _TREND_VARIANCE * shapes[:, axis]
        variance = 1 / _CORRELATION_LENGTH**2 + _TREND_VARIANCE
        variance -= covariances @ self._solve(covariances)
        return _CORRELATION_LENGTH * float(np.sqrt(max(variance, 0.0)))

    def _solve(self, covariances: np.ndarray) -> np.ndarray:
        """Kriging's weights, given the covariances of the wanted value with the nodes."""
        shapes = self._node_shapes()
        return np.linalg.solve(_kernel(shapes, shapes) + _NUGGET * np.eye(len(shapes)), covariances)

    def _form_nodes(self, report: Callable[[str], None]) -> None:
        self._grams = []
        for number, logs in enumerate(self._nodes.logs):
            gram = Gram(self._A, self._saved.work(f"node {number}", logs=logs.tolist()))
            if not gram.is_formed:
                self._form(gram, logs, report)
            self._grams.append(gram)
        traces = np.array([gram.matrix.trace() for gram in self._grams])
        # The trace is zero if no observation sees this term.
        self._log_traces = np.log(np.where(traces > 0, traces, 1.0))
        self._log_traces -= 2 * self._nodes.logs @ self._term.scale
        self._log_traces -= self._log_traces.mean()

    def _form(self, gram: Gram, logs: np.ndarray, report: Callable[[str], None]) -> None:
        family = self._family
        covariance = family.covariance(logs)
        assert covariance is not None
        name = self._term.name
        C = ScaledCovariance(
            replace(covariance, terms={name: covariance.terms[name]}), family.alpha
        )
        gram.choose_precision(C, family.noise(logs))
        gram.form(C, report)

    def _shape(self, logs: np.ndarray) -> np.ndarray:
        """As an array of one row."""
        return (self._term.shape @ logs)[None]

    def _node_shapes(self) -> np.ndarray:
        return self._nodes.logs @ self._term.shape.T

    def _distances(self, logs: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._node_shapes() - self._shape(logs), axis=1)


def _gaussian(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    squared_distances = np.sum((left[:, None] - right) ** 2, axis=2)
    return np.exp(-squared_distances / (2 * _CORRELATION_LENGTH**2))


def _kernel(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Kriging's covariance between two sets of shapes, one to a row."""
    return _gaussian(left, right) + _TREND_VARIANCE * (1 + left @ right.T)
