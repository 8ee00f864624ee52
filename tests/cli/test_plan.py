import argparse

import pytest

from sicrnn.cli.plan import numbers, planned
from sicrnn.edge.errors import InputError
from sicrnn.train.presets import PRESETS
from sicrnn.train.recipes import Recipe


def kernels(text):
    flags = argparse.Namespace(kernel=numbers(text), recipe=None, frontend=None, decision_rule=None)
    return set(planned(PRESETS["mel12"], Recipe(), flags)[0].architecture.kernels)


def test_a_kernel_is_one_or_two_sizes_and_never_one_for_each_block():
    assert (kernels("5"), kernels("3x7")) == ({(5, 5)}, {(3, 7)})
    with pytest.raises(InputError, match="share one --kernel"):
        kernels("3,5,7")
