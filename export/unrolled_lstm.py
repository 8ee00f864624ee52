"""The LSTM networks written out step by step, as `unrolled` does for the GRU."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from sicrnn.export.convolution import folded_block
from sicrnn.export.unrolled import linear_layer
from sicrnn.train.counting.network import INPUT_SCALE, CounterNetwork
from sicrnn.train.networks.vgg import VggLstm


class _Pass(nn.Module):
    """One direction of one LSTM layer, over (steps, inputs)."""

    def __init__(self, lstm: nn.LSTM, suffix: str) -> None:
        super().__init__()
        names = ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
        w_in, w_state, b_in, b_state = (getattr(lstm, f"{name}_{suffix}") for name in names)
        size = self._size = lstm.hidden_size
        self._backward = suffix.endswith("reverse")
        # The three gates are put side by side, so that one sigmoid serves them.
        order = torch.arange(4 * size).reshape(4, size)[[0, 1, 3, 2]].flatten()
        self.given = linear_layer(w_in[order], (b_in + b_state)[order])
        self.recalled = linear_layer(w_state[order], torch.zeros(4 * size))

    def forward(self, sequence: Tensor) -> Tensor:
        given, size, cell = self.given(sequence), self._size, None
        states: list[Tensor] = []
        for step in range(len(sequence))[:: -1 if self._backward else 1]:
            summed = given[step : step + 1]
            summed = summed + self.recalled(states[-1]) if states else summed
            gates = torch.sigmoid(summed[:, : 3 * size])
            new = gates[:, :size] * torch.tanh(summed[:, 3 * size :])
            cell = new if cell is None else new + gates[:, size : 2 * size] * cell
            states.append(gates[:, 2 * size :] * torch.tanh(cell))
        return _stacked(states[::-1] if self._backward else states)


class _Lstm(nn.Module):
    """A whole `nn.LSTM`, over (steps, inputs)."""

    def __init__(self, lstm: nn.LSTM) -> None:
        super().__init__()
        ways = ("", "_reverse") if lstm.bidirectional else ("",)
        self._layers = [[_Pass(lstm, f"l{n}{way}") for way in ways] for n in range(lstm.num_layers)]
        self.passes = nn.ModuleList(one for layer in self._layers for one in layer)

    def forward(self, sequence: Tensor) -> Tensor:
        for layer in self._layers:
            outputs = [one(sequence) for one in layer]
            sequence = torch.cat(outputs, dim=1) if outputs[1:] else outputs[0]
        return sequence


class UnrolledVgg(nn.Module):
    """One window as (1, 1, frames, bands) to its logit as (1, 1)."""

    def __init__(self, network: VggLstm) -> None:
        super().__init__()
        self.network = network.cpu().eval()
        self.lstm = _Lstm(network.lstm)

    def forward(self, window: Tensor) -> Tensor:
        network = self.network
        sequence = network.sequence(window[0])[0]
        logit: Tensor = network.dense(network.head(self.lstm(sequence)[-1:]))
        return logit


class UnrolledCounter(nn.Module):
    """One span's sound as (1, 1, columns, bands) and side inputs as (steps, 3) to (steps, 1)."""

    def __init__(self, network: CounterNetwork) -> None:
        super().__init__()
        network = network.cpu().eval()
        self.blocks = nn.Sequential()
        rows, scale = network.frontend.bands, INPUT_SCALE
        for block in network.blocks:
            self.blocks.append(folded_block(block, scale, rows))
            rows, scale = rows // block.pool[0], 1.0
        mixer, self._steps = network.mixer, network.steps
        self.mixer = _Lstm(mixer) if isinstance(mixer, nn.LSTM) else nn.Sequential(mixer, nn.ReLU())
        self.recursive = None if network.recursive is None else _Lstm(network.recursive)
        self.dense = network.dense

    def forward(self, sound: Tensor, side: Tensor) -> Tensor:
        sequence = self.blocks(sound).permute(0, 2, 3, 1).reshape(self._steps, -1)
        latent = self.mixer(torch.cat([sequence, side[:, :2]], dim=1))
        if self.recursive is not None:
            latent = self.recursive(torch.cat([latent, side[:, 2:]], dim=1))
        outputs: Tensor = self.dense(latent)
        return outputs


def _stacked(rows: list[Tensor]) -> Tensor:
    """Concatenate four at a time, which is the most that every XNNPACK version takes."""
    while len(rows) > 1:
        groups = [rows[start : start + 4] for start in range(0, len(rows), 4)]
        rows = [torch.cat(group) if len(group) > 1 else group[0] for group in groups]
    return rows[0]
