import jax
import matplotlib
import pennylane as qml
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


@pytest.fixture(params=[False, True], ids=["graph-off", "graph-on"])
def graph(request):
    if request.param:
        qml.decomposition.enable_graph()
    yield request.param
    qml.decomposition.disable_graph()
