"""The network rewritten in operators that all have int8 kernels.

ONNX's GRU operator cannot be calibrated to int8, so the recurrence is written out step by step.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from sicrnn.export.convolution import folded_block
from sicrnn.train.networks.crnn import CRNN


def linear_layer(weight: Tensor, bias: Tensor) -> nn.Linear:
    """A dense layer with these weights."""
    layer = nn.Linear(weight.shape[1], weight.shape[0])
    layer.load_state_dict({"weight": weight, "bias": bias})
    return layer


class _Direction(nn.Module):
    """One direction of one GRU layer."""

    def __init__(self, gru: nn.GRU, suffix: str) -> None:
        super().__init__()
        names = ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
        w_in, w_state, b_in, b_state = (getattr(gru, f"{name}_{suffix}") for name in names)
        size = self._size = gru.hidden_size
        gates, candidate = slice(0, 2 * size), slice(2 * size, None)
        # Gates and candidate have separate products, so that each gets its own int8 range.
        self.gates_in = linear_layer(w_in[gates], b_in[gates] + b_state[gates])
        self.gates_state = linear_layer(w_state[gates], torch.zeros(2 * size))
        self.candidate_in = linear_layer(w_in[candidate], b_in[candidate])
        self.candidate_state = linear_layer(w_state[candidate], b_state[candidate])

    def forward(self, sequence: Tensor | list[Tensor], order: range) -> list[Tensor]:
        """The states after each of the rows of (steps, inputs) that `order` names."""
        gates_in = _row_by_row(self.gates_in, sequence)
        candidate_in = _row_by_row(self.candidate_in, sequence)
        states: list[Tensor] = []
        for step in order:
            gates = gates_in[step]
            gates = torch.sigmoid(gates + self.gates_state(states[-1]) if states else gates)
            reset, keep = gates[:, : self._size], gates[:, self._size :]
            recalled = self.candidate_state(states[-1]) if states else self.candidate_state.bias
            new = torch.tanh(candidate_in[step] + reset * recalled)
            states.append(new + keep * (states[-1] - new) if states else new - keep * new)
        return states


def _row_by_row(layer: nn.Linear, sequence: Tensor | list[Tensor]) -> list[Tensor]:
    """One product for a whole tensor. Rows are not joined first: XNNPACK joins five at most."""
    if isinstance(sequence, list):
        return [layer(row) for row in sequence]
    products = layer(sequence)
    return [products[step : step + 1] for step in range(int(sequence.shape[0]))]


class Unrolled(nn.Module):
    """One window as (1, 1, frames, bands) to its logit as (1, 1)."""

    def __init__(self, network: CRNN) -> None:
        super().__init__()
        network = network.cpu().eval()
        self.blocks = nn.Sequential()
        steps, rows, scale = network.frontend.frames, network.frontend.bands, network.input_scale
        for block in network.blocks:
            self.blocks.append(folded_block(block, scale, rows, steps))
            steps, rows, scale = steps // 2, rows // block.pool[0], 1.0
        self._steps = steps
        self.lower, self.lower_back, self.upper, self.upper_back = (
            _Direction(network.rnn1, name) for name in ("l0", "l0_reverse", "l1", "l1_reverse")
        )
        self.dense = network.dense

    def forward(self, window: Tensor) -> Tensor:
        steps = range(self._steps)
        sequence = self.blocks(window).permute(0, 2, 3, 1).reshape(self._steps, -1)
        onward, back = self.lower(sequence, steps), self.lower_back(sequence, steps[::-1])
        middle = [torch.cat(pair, dim=1) for pair in zip(onward, back[::-1], strict=True)]
        # The embedding is the last step, where the top layer's backward pass has only just begun.
        ends = self.upper(middle, steps)[-1], self.upper_back(middle[-1:], range(1))[0]
        logit: Tensor = self.dense(torch.cat(ends, dim=1))
        return logit
