import pytest
import torch

from sicrnn.export.convolution import folded_block
from sicrnn.train.networks.crnn import ConvBlock


def convolutions(block):
    return [tuple(m.weight.shape) for m in block.modules() if isinstance(m, torch.nn.Conv2d)]


@pytest.mark.parametrize("inputs", [1, 3, 16])
@pytest.mark.parametrize("kernel", [(1, 3), (3, 3), (5, 3), (7, 1)])
def test_every_cut_into_strips_computes_the_same(inputs, kernel):
    torch.manual_seed(0)
    for rows in (1, 2, 3, 4, 7, 12, 25):
        block, maps = ConvBlock(inputs, 5, kernel, 1), torch.randn(1, inputs, rows, 6)
        with torch.no_grad():
            block(maps)
            expected = block.eval()(maps / 2)
            # So many steps make any saving worth having.
            found = folded_block(block, 0.5, rows, 10**9)(maps.transpose(2, 3))
        torch.testing.assert_close(found.transpose(2, 3), expected)


def test_only_a_convolution_that_gains_enough_is_cut():
    first, second = ConvBlock(1, 16, (3, 3), 3).eval(), ConvBlock(16, 32, (3, 3), 2).eval()
    assert convolutions(folded_block(first, 1, 12, 94)) == [(6 * 16, 7, 3, 1)] * 2
    assert convolutions(folded_block(first, 1, 12)) == [(16, 1, 3, 3)]
    assert convolutions(folded_block(second, 1, 4, 47)) == [(32, 16, 3, 3)]
