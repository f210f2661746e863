"""What `discover` found."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...gp.samples import Samples
from ...mapping.printing import table


@dataclass(frozen=True)
class Count:
    """The best mixture of so many modes."""

    modes: int
    gain: float  # of held-out log-likelihood over the fewest modes, per sample
    verdict: str


@dataclass(frozen=True, eq=False, repr=False)
class Discovery:
    samples: tuple[Samples, ...]
    """The samples to fit on: all but those in doubt, at a change, or of a mode that is kept as it is."""
    runs: tuple[Samples, ...]
    """All the runs, each sample with its likeliest mode."""
    modes: tuple[str, ...]
    counts: tuple[Count, ...] = ()
    placed: bool = True
    """False if passes over one place show different modes, so that a map of these logs would mislead."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def sizes(self) -> dict[str, tuple[int, int]]:
        """For each mode, its samples and the stays that they make up."""
        starts = [
            run.modes[np.r_[True, run.modes[1:] != run.modes[:-1]]]
            for run in self.runs
            if run.modes is not None
        ]
        names = [run.modes for run in self.runs if run.modes is not None]
        return {
            mode: (
                sum(int((one == mode).sum()) for one in names),
                sum(int((one == mode).sum()) for one in starts),
            )
            for mode in self.modes
        }

    def to_json(self) -> dict[str, Any]:
        return {
            "modes": {
                mode: {"samples": samples, "stays": stays} for mode, (samples, stays) in self.sizes.items()
            },
            "counts": [asdict(count) for count in self.counts],
            "placed": self.placed,
        }

    def __repr__(self) -> str:
        lines = [f"Found {len(self.modes)} {'mode' if len(self.modes) == 1 else 'modes'}"]
        if self.modes:
            lines += [
                table(["mode", "samples", "stays"], [[mode, *size] for mode, size in self.sizes.items()])
            ]
        if len(self.counts) > 1:
            rows = [[count.modes, f"{count.gain:.3f}", count.verdict] for count in self.counts]
            lines += ["", table(["modes", "held-out gain", "verdict"], rows)]
        return "\n".join(lines)
