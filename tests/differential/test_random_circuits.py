"""Random circuits over PennyLane's whole gate set, against the referee."""

import pytest

from tests.differential.circuits import Case
from tests.differential.referee import CONTENDERS, Verdict


def pytest_generate_tests(metafunc):
    count = metafunc.config.getoption("--cases")
    if "seed" in metafunc.fixturenames:
        is_noisy = metafunc.function is test_with_channels
        metafunc.parametrize("seed", range(count // 4 if is_noisy else count))


def _check(case, names):
    verdict = Verdict(case)
    for name in names:
        try:
            verdict.check(CONTENDERS[name])
        except Exception as error:
            error.add_note(f"on {name}:\n{case}")
            raise


def test_values_and_gradients(seed):
    _check(Case(seed), CONTENDERS)


def test_with_channels(seed):
    _check(Case(seed, is_noisy=True), ["blochn.qubit"])


@pytest.mark.parametrize(
    "spoil", [lambda x: x + 1e-5, lambda x: x + 0.01 * (x - x.detach())], ids=["value", "gradient"]
)
def test_the_referee_notices(spoil):
    def contender(case):
        run = CONTENDERS["lightning.qubit"](case)
        return lambda *arguments: [spoil(each) for each in run(*arguments)]

    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        Verdict(Case(1)).check(contender)
