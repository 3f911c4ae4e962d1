"""What the solution and the prior mean predict for each observation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._parallel.layout import Field, Layout
from .._problem.inputs import Inputs
from .._solvers.space import Space
from .fitted_keys import fitted_factor


@dataclass(frozen=True)
class Predictions:
    """This rank's share of each, in the observations' units. Missing observations are included."""

    observed: np.ndarray
    fitted: np.ndarray  # from the solution, the background and any offsets
    fitted_prior: np.ndarray  # from the prior mean and the background
    offsets: np.ndarray | None  # all the background's offsets, each over its prior sd
    # These are None for an image, if they are the same for all its pixels.
    background: np.ndarray | None  # without the offsets
    sd: np.ndarray | None  # of each observation's error; None if that is not known

    def fields(self) -> dict[str, np.ndarray]:
        """Under the names that result.nc uses."""
        fields = {
            "fitted": self.fitted,
            "observed": self.observed,
            "fitted_prior": self.fitted_prior,
            "background": self.background,
            "observation_sd": self.sd,
        }
        return {name: share for name, share in fields.items() if share is not None}


def predict(inputs: Inputs, space: Space, solution: np.ndarray) -> Predictions:
    """Collective."""
    data = inputs.observations
    signal = _model_product(space, solution)
    if inputs.smooth.has_mean:
        prior_signal = _model_product(space, inputs.smooth.mean.full())
    else:
        prior_signal = inputs.plan.data.zeros()

    offsets = None
    if data.offsets is not None:
        offsets = space.A.noise.estimate_offsets(data.signal() - signal)
        signal += space.A.noise.offsets @ offsets

    background = data.background.compact()
    # In place, since the run's memory is at its peak here.
    for vector in (signal, prior_signal):
        vector *= data.gain
        vector += background
    return Predictions(
        observed=data.values.full(),
        fitted=signal,
        fitted_prior=prior_signal,
        offsets=offsets,
        background=_for_each(inputs, background - data.prior_detail),
        sd=None if data.sigma is None else _for_each(inputs, observation_sd(inputs, space)),
    )


def observation_sd(inputs: Inputs, space: Space) -> np.ndarray | float:
    """This rank's share of the errors' sd after any fit, or one number for all."""
    keys = ("data.sigma", "data.relative_sigma")
    return inputs.observations.total_sigma({key: fitted_factor(key, inputs, space) for key in keys})


def _for_each(inputs: Inputs, values: np.ndarray | float) -> np.ndarray | None:
    if inputs.grid.is_image and np.ndim(values) == 0:
        return None
    return np.broadcast_to(values, inputs.plan.data.local_size).copy()


def summarise_offsets(
    inputs: Inputs, space: Space, offsets: np.ndarray, sd: np.ndarray | None
) -> dict[str, Any]:
    """Each offset's mean and sd in the observations' units, from both over the prior sd."""
    stated = inputs.observations.offsets
    assert stated is not None
    prior_sd = stated.sigma * fitted_factor("background.sigma", inputs, space)
    entries: dict[str, Any] = {}
    for number, name in enumerate(stated.names):
        entries[name] = {"mean": float(prior_sd * offsets[number]), "sd": None}
        if sd is not None:
            entries[name]["sd"] = float(prior_sd * sd[number])
    return entries


def listed_layout(inputs: Inputs) -> Layout:
    """The layout of the observations that the results show, which may be fewer than the model's."""
    listed = inputs.observations.sampling.listed
    if listed is None:
        return inputs.plan.data
    return Layout.even(inputs.team, (int(listed.sum()),))


def listed_field(inputs: Inputs, share: np.ndarray) -> Field:
    """A vector of data, cut down to the observations that the results show. Collective."""
    layout = listed_layout(inputs)
    listed = inputs.observations.sampling.listed
    if listed is None:
        return Field(layout, share)
    shown = inputs.plan.data.gather(share)[listed]
    return Field(layout, shown[layout.start : layout.stop])


def _model_product(space: Space, x: np.ndarray) -> np.ndarray:
    """The model times x, without the whitening."""
    product = space.A.data.zeros()
    space.A.model.forward(x, product)
    space.A.products += 1
    return product
