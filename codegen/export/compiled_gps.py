"""What compressing a model's GPs gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GpError:
    """How one GP is stored on board, and its worst errors, as fractions of the exact deviation."""

    mode: str
    rate: str
    form: str
    bytes: int
    mean: float
    deviation: float

    @property
    def worst(self) -> float:
        return max(self.mean, self.deviation)


@dataclass(frozen=True)
class CompiledGps:
    source: str
    errors: tuple[GpError, ...]
    warnings: tuple[str, ...]
