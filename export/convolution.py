"""A convolution block in the form that the device's kernels run fastest.

Batch norm and the input scale are folded into the weights, and the maps are turned to
(time, frequency), the order in which the device holds them.
"""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn

from sicrnn.train.networks.crnn import ConvBlock

# XNNPACK's int8 kernels read channels eight at a time, so one channel costs as much as eight.
_LANES = 8
# Older runtimes hand XNNPACK a concatenation of four tensors at most.
_MAX_STRIPS = 4
# Cutting and joining the maps takes about as long as this many multiply-adds.
_WORTHWHILE = 400_000


def folded_block(
    block: ConvBlock, input_scale: float, rows: int, steps: int | None = None
) -> nn.Sequential:
    """A block for maps of (1, channels, steps, rows). With `steps`, it is shaped for int8."""
    conv = nn.utils.fuse_conv_bn_eval(block.conv, block.bn)
    assert conv.bias is not None
    # Kernel rows that could only ever meet the padding are dropped.
    spare = max(0, conv.weight.shape[2] // 2 - (rows - 1))
    weight = conv.weight[:, :, spare : conv.weight.shape[2] - spare].transpose(2, 3) * input_scale
    strips = _best_strips(weight, rows, steps) if steps else None
    layer = _Strips(weight, conv.bias, strips) if strips else _convolution(weight, conv.bias)
    return nn.Sequential(layer, nn.MaxPool2d(block.pool[::-1]))


def _best_strips(weight: Tensor, rows: int, steps: int) -> list[range] | None:
    """The cut of the rows that leaves the least work, or None if the plain form is as good."""
    width, inputs, columns, height = weight.shape

    def reads(strips: list[range]) -> int:
        return sum(len(part) * _padded(len(_met(part, height, rows)) * inputs) for part in strips)

    best = min((_strips(rows, count + 1) for count in range(min(rows, _MAX_STRIPS))), key=reads)
    saved = steps * columns * width * (rows * height * _padded(inputs) - reads(best))
    return best if saved >= _WORTHWHILE else None


class _Strips(nn.Module):
    """The same convolution, as one along time for each strip of rows, with the rows as channels.

    That fills the lanes of a one-channel input, and spends no work on the padding beside few rows.
    """

    def __init__(self, weight: Tensor, bias: Tensor, strips: list[range]) -> None:
        super().__init__()
        width, inputs, columns, height = weight.shape
        self._met: list[range] = []
        self.convolutions = nn.ModuleList()
        for strip in strips:
            met = _met(strip, height, strips[-1].stop)
            banded = torch.zeros(len(strip), width, len(met), inputs, columns)
            for row in strip:
                for source in met:
                    if 0 <= (tap := source - row + height // 2) < height:
                        banded[row - strip.start, :, source - met.start] = weight[..., tap]
            banded = banded.reshape(len(strip) * width, len(met) * inputs, columns, 1)
            self.convolutions.append(_convolution(banded, bias.repeat(len(strip))))
            self._met.append(met)

    def forward(self, maps: Tensor) -> Tensor:
        strips = [
            convolution(_with_rows(maps[..., met.start : met.stop], 1))
            for convolution, met in zip(self.convolutions, self._met, strict=True)
        ]
        return _with_rows(torch.cat(strips, dim=1), int(maps.shape[3]))


def _convolution(weight: Tensor, bias: Tensor) -> nn.Sequential:
    width, inputs, columns, height = weight.shape
    layer = nn.Conv2d(inputs, width, (columns, height), padding=(columns // 2, height // 2))
    layer.load_state_dict({"weight": weight, "bias": bias})
    return nn.Sequential(layer, nn.ReLU())


def _with_rows(maps: Tensor, rows: int) -> Tensor:
    """Trade rows for channels. The device holds channels last, so it moves nothing."""
    return maps.permute(0, 2, 3, 1).reshape(1, int(maps.shape[2]), rows, -1).permute(0, 3, 1, 2)


def _strips(rows: int, count: int) -> list[range]:
    return [range(*ends) for ends in pairwise(rows * cut // count for cut in range(count + 1))]


def _met(strip: range, height: int, rows: int) -> range:
    """The input rows that a strip's kernels meet."""
    return range(max(0, strip.start - height // 2), min(rows, strip.stop + height // 2))


def _padded(channels: int) -> int:
    return -(-channels // _LANES) * _LANES
