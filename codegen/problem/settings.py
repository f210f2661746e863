"""How the generated controller uses its model."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from ...runtime.errors import InputError

_RANGES = {"penalty": (0.1, 10_000), "tolerance": (0, 0.01), "gp_tolerance": (1e-6, 1)}


@dataclass(frozen=True, kw_only=True)
class ControllerSettings:
    """Defaults compiled into an export. All but `feedback` and `gp_tolerance` can change at run time."""

    learnt: bool = True
    """Use the GPs. Without them the controller is the nominal one."""
    slope: bool = True
    """Linearise the GP mean inside the solver instead of holding it fixed."""
    correction: bool = True
    """Use the residuals seen in flight: override the map, track gusts and drift, flag unknown modes."""
    doubt: bool = True
    """Plan and shrink for the mixture of modes instead of the most likely one."""
    shrink: bool = True
    """Shrink the limits so that they hold with the problem's probability."""
    focus_risk: bool = True
    """Spend the risk on the limits that are near instead of evenly on all."""
    hold_mode: bool = False
    """Assume that the first stage's mode holds over the whole horizon (the paper's baseline)."""
    along_reference: bool = False
    """Evaluate modes, GPs and margins along the reference instead of the last plan."""
    margin_stages: int = 19
    """Margins grow for at most this many stages."""
    sqp_iterations: int = 1
    """Above 1, a solved step goes on for up to this many linearisations, to converge to `tolerance`."""
    max_iterations: int = 2000
    """The work that a step may spend for each of its `sqp_iterations`, in active-set iterations.

    The default is for solving. Where a step must end in time, choose one that fits.
    """
    penalty: float = 3.0
    """The first price of breaking a limit, relative to the whole cost's pull on it. It rises as needed."""
    tolerance: float = 0.0
    """Solver tolerance, relative to each variable's scale; 0 picks one for the precision."""
    feedback: bool = False
    """Propagate the covariance under the regulator's gain, which also shrinks the input limits."""
    gp_tolerance: float = 0.05
    """Error allowed in the on-board GPs, as a fraction of the predictive standard deviation."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool:
                valid, wanted = isinstance(value, bool), "True or False"
            elif field.type is int:
                valid = isinstance(value, Integral) and 1 <= int(value) <= 10_000
                wanted = "a whole number from 1 to 10000"
            else:
                least, most = _RANGES[field.name]
                valid = isinstance(value, Real) and least <= float(value) <= most
                wanted = f"a number from {least:g} to {most:g}"
            if not valid:
                raise InputError(f"controller setting {field.name} must be {wanted}, not {value!r}")
            if callable(field.type):
                object.__setattr__(self, field.name, field.type(value))

    @classmethod
    def paper(cls, **changes: Any) -> "ControllerSettings":
        """The paper's Exo-NLP: the map's best guess and the GPs along the reference, with even risk."""
        plain = {"slope": False, "correction": False, "doubt": False, "focus_risk": False}
        preset: dict[str, Any] = {**plain, "along_reference": True, "margin_stages": 19, **changes}
        return cls(**preset)
