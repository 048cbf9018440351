"""The benchmarks' contenders do the same work. Nothing here is timed."""

import pytest
import steps
from torch.testing import assert_close


@pytest.mark.parametrize("embedding", steps.EMBEDDINGS)
@pytest.mark.parametrize("by_probs", [False, True])
def test_the_steps_agree(embedding, by_probs):
    assert_close(steps.layer_step(3, 2)(), steps.qnode_step(3, 2, embedding, by_probs)())
