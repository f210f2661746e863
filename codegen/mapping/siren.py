"""The paper's map: a network of sine layers (Sitzmann et al., 2020), and its fine-tuning."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.errors import ToolError
from ..problem.mapper import MapperSettings

_PAPER_WIDTH = 4.0
_BATCH = 1024


@dataclass(frozen=True, eq=False)
class Siren:
    """Points are clamped to `low` and `high`, and enter the network as `(point - origin) * gain`."""

    low: np.ndarray
    high: np.ndarray
    origin: np.ndarray
    gain: np.ndarray
    omega0: float
    layers: tuple[np.ndarray, ...]  # float32 [inputs + 1, outputs]; the last row is the bias
    moments: tuple[np.ndarray, ...]  # Adam's two, per layer: training goes on where the last run left it
    steps: int

    @classmethod
    def untrained(cls, settings: MapperSettings, low: np.ndarray, high: np.ndarray, modes: int) -> Siren:
        random = np.random.default_rng(settings.seed)
        sizes = [len(low), *[settings.width] * settings.layers, modes]
        layers: list[np.ndarray] = []
        for inputs, outputs in zip(sizes, sizes[1:], strict=False):
            limit = np.sqrt(6 / inputs) / settings.omega0 if layers else 1 / inputs
            weights = random.uniform(-limit, limit, (inputs, outputs))
            bias = random.uniform(-1, 1, outputs) / np.sqrt(inputs)
            layers.append(np.vstack([weights, bias]).astype(np.float32))
        origin, gain = np.zeros(len(low)), np.ones(len(low))
        if not settings.as_published:
            origin, gain = low, _PAPER_WIDTH / (high - low)
        moments = tuple(np.zeros((2, *layer.shape), np.float32) for layer in layers)
        return cls(low, high, origin, gain, settings.omega0, tuple(layers), moments, 0)

    def inputs(self, points: np.ndarray) -> np.ndarray:
        return (np.clip(points, self.low, self.high) - self.origin) * self.gain

    def probabilities(self, points: np.ndarray) -> np.ndarray:
        *hidden, last = self.layers
        logits = np.empty((len(points), last.shape[1]))
        for start in range(0, len(points), _BATCH):
            value = self.inputs(points[start : start + _BATCH]).astype(np.float32)
            for layer in hidden:
                value = np.sin(np.float32(self.omega0) * (value @ layer[:-1] + layer[-1]))
            logits[start : start + _BATCH] = value @ last[:-1] + last[-1]
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def fine_tuned(
        self, points: np.ndarray, labels: np.ndarray, steps: int, settings: MapperSettings
    ) -> Siren:
        """Adam on soft labels. As the authors do, one step in four takes the squared error as its loss."""
        try:
            import torch
        except ImportError as error:
            raise ToolError(
                "the paper's mapper needs PyTorch: install hgpmpc with its extra `paper`"
            ) from error

        layers = [torch.tensor(layer, requires_grad=True) for layer in self.layers]
        adam = torch.optim.Adam(layers, lr=settings.learning_rate)
        for layer, (first, second) in zip(layers, self.moments, strict=True):
            adam.state[layer] = {
                "step": torch.tensor(float(self.steps)),
                "exp_avg": torch.tensor(first),
                "exp_avg_sq": torch.tensor(second),
            }
        inputs = torch.tensor(self.inputs(points), dtype=torch.float32)
        targets = torch.tensor(labels, dtype=torch.float32)
        random = np.random.default_rng([settings.seed, self.steps])
        for step in range(steps):
            batch = random.integers(len(points), size=_BATCH) if len(points) > _BATCH else slice(None)
            value = inputs[batch]
            for layer in layers[:-1]:
                value = torch.sin(self.omega0 * (value @ layer[:-1] + layer[-1]))
            logits = value @ layers[-1][:-1] + layers[-1][-1]
            if step % 4 == 0:
                loss = ((logits.softmax(dim=1) - targets[batch]) ** 2).sum(dim=1).mean()
            else:
                loss = torch.nn.functional.cross_entropy(logits, targets[batch])
            adam.zero_grad()
            loss.backward()
            adam.step()
        states = [adam.state[layer] for layer in layers]
        return replace(
            self,
            layers=tuple(layer.detach().numpy() for layer in layers),
            moments=tuple(np.stack([s["exp_avg"].numpy(), s["exp_avg_sq"].numpy()]) for s in states),
            steps=self.steps + steps,
        )
