"""The mapper's settings, as a problem file gives them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from numbers import Integral, Real
from typing import Any

from ...runtime.errors import InputError

_WHOLE = {
    "blob_bytes": (8192, 1 << 20),
    "seed": (0, 2**32 - 1),
    "layers": (1, 8),
    "width": (1, 1024),
    "first_steps": (1, 100_000),
    "later_steps": (1, 100_000),
}
_POSITIVE = ("omega0", "learning_rate", "bandwidth", "alpha_min", "alpha_max", "density_low", "density_high")


@dataclass(frozen=True)
class MapperSettings:
    """How `map` learns. The defaults suit any units and extent; `paper()` is the published method."""

    method: str = "memory"
    """`memory` interpolates the labelled samples of all runs. `siren` is the paper's Algorithm 1."""
    blob_bytes: int = 16384
    """The most that the compiled-in map may take."""
    reach: Sequence[float] | None = None
    """`memory`: how far a sample speaks for its surroundings, per map variable. None: from the runs."""

    # The rest concerns `siren` alone.
    seed: int = 0
    layers: int = 4
    width: int = 256
    omega0: float = 5.0
    learning_rate: float = 1e-4
    first_steps: int = 125
    later_steps: int = 50
    bandwidth: float = 0.15
    alpha_min: float = 0.5
    alpha_max: float = 0.9
    density_low: float = math.exp(-0.5)
    """Up to this density of earlier samples, in peaks of one sample's kernel, α is `alpha_max`."""
    density_high: float = 1 + 2 * math.exp(-0.5)
    """From this density on, α is `alpha_min`."""
    as_published: bool = False
    """Take `omega0` and `bandwidth` in the map's own units, and count every sample in full. Otherwise the
    extent is scaled to the paper's width of 4, correlated samples count less and unknown ones not at all."""

    def __post_init__(self) -> None:
        if self.method not in ("memory", "siren"):
            raise InputError(f"mapper: method must be 'memory' or 'siren', not {self.method!r}")
        for name, (least, most) in _WHOLE.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) <= most:
                raise InputError(
                    f"mapper: {name} must be a whole number from {least} to {most}, not {value!r}"
                )
            object.__setattr__(self, name, int(value))
        for name in _POSITIVE:
            object.__setattr__(self, name, _positive(name, getattr(self, name)))
        if self.alpha_min > self.alpha_max:
            raise InputError(f"mapper: alpha_min ({self.alpha_min}) is above alpha_max ({self.alpha_max})")
        if self.density_low >= self.density_high:
            raise InputError("mapper: density_low must be below density_high")
        if not isinstance(self.as_published, bool):
            raise InputError(f"mapper: as_published must be True or False, not {self.as_published!r}")
        if self.reach is not None:
            if isinstance(self.reach, str | Mapping) or not hasattr(self.reach, "__len__"):
                raise InputError(f"mapper: reach must list one distance per map variable, not {self.reach!r}")
            object.__setattr__(self, "reach", tuple(_positive("reach", value) for value in self.reach))

    @classmethod
    def paper(cls, **changes: Any) -> MapperSettings:
        """The settings of D'Souza, Pant and Fischmeister; for example `paper(alpha_min=0.3)`."""
        return cls.from_json({"method": "siren", "as_published": True, **changes})

    def check(self, map_over: Sequence[str]) -> None:
        """Refuse settings that do not fit these map variables."""
        if self.reach is not None and len(self.reach) != len(map_over):
            raise InputError(f"mapper: reach has {len(self.reach)} entries, but map_over is {list(map_over)}")

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "reach": None if self.reach is None else list(self.reach)}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> MapperSettings:
        known = [field.name for field in fields(cls)]
        for name in data:
            if name not in known:
                raise InputError(f"mapper: there is no setting {name!r}; there are {', '.join(known)}")
        return cls(**data)


def _positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"mapper: {name} must be a positive number, not {value!r}")
    return float(value)
