"""What labelling and mapping need of a model."""

from typing import Any, Protocol, TypeVar

import numpy as np

from ..gp import GaussianProcess
from ..gp.flaws import Flaws
from ..problem import Problem
from .recogniser import Recogniser
from .state import MapState

AnyLearnt = TypeVar("AnyLearnt", bound="Learnt")


class Learnt(Protocol):
    """The GPs of some modes, and their map so far. `Model` is one, and documents each member."""

    @property
    def problem(self) -> Problem: ...
    @property
    def modes(self) -> tuple[str, ...]: ...
    @property
    def gps(self) -> tuple[tuple[GaussianProcess, ...], ...]: ...
    @property
    def evidence_weight(self) -> float: ...
    @property
    def spread(self) -> np.ndarray: ...
    @property
    def extent(self) -> tuple[np.ndarray, np.ndarray]: ...
    @property
    def map(self) -> MapState | None: ...
    @property
    def flaws(self) -> Flaws: ...
    @property
    def recogniser(self) -> Recogniser | None: ...
    def predict(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def replace(self: AnyLearnt, **changes: Any) -> AnyLearnt: ...
