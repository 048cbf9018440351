"""Random circuits over PennyLane's whole gate set, against the referee."""

import pytest

from tests.differential.circuits import Case
from tests.differential.referee import CONTENDERS, Verdict


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("--cases")))


def test_values_and_gradients(seed):
    verdict = Verdict(Case(seed))
    for name, contender in CONTENDERS.items():
        try:
            verdict.check(contender)
        except Exception as error:
            error.add_note(f"on {name}:\n{verdict.case}")
            raise


@pytest.mark.parametrize(
    "spoil", [lambda x: x + 1e-5, lambda x: x + 0.01 * (x - x.detach())], ids=["value", "gradient"]
)
def test_the_referee_notices(spoil):
    def contender(case):
        run = CONTENDERS["lightning.qubit"](case)
        return lambda *arguments: [spoil(each) for each in run(*arguments)]

    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        Verdict(Case(1)).check(contender)
