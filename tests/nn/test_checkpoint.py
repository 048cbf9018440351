"""What users stored must keep opening, and what does not fit must be refused by name."""

from pathlib import Path

import pennylane as qml
import pytest
import torch
from torch.testing import assert_close

import blochn_pl as bn
from blochn_pl.nn import BlochNLayer, BlochNState, SphereEncoder

FIXTURES = Path(__file__).parents[1] / "fixtures"


def stored_model():
    return torch.nn.Sequential(
        BlochNLayer(3),
        BlochNLayer(3, encoder=SphereEncoder(3, 3, max_order=2, phases=True), readout="probs"),
    )


def test_format_version_1_opens():
    stored = torch.load(FIXTURES / "format_1.pt", weights_only=True)
    model, state = stored_model(), BlochNState(3, max_order=2)
    model.load_state_dict(stored["model"])
    state.load_state_dict(stored["state"])
    assert_close(model(stored["inputs"]), stored["outputs"])
    assert_close(bn.decode(*state()), stored["state vector"])
    assert_close(bn.decode(stored["theta"], stored["phi"]), stored["amplitudes"])

    whole = torch.load(FIXTURES / "format_1_whole_module.pt", weights_only=False)
    assert_close(whole(stored["inputs"]), stored["outputs"])


@pytest.mark.parametrize(
    ("saved", "module", "message"),
    [
        (BlochNState(3), BlochNState(7, max_order=1), r'"0.signature".*n_wires 3.*n_wires 7'),
        (SphereEncoder(2, 3), SphereEncoder(2, 3, max_order=2), "max_order 3.*max_order 2"),
        (BlochNLayer(2, ansatz=None), BlochNLayer(3, ansatz=None), "n_wires 2"),
        (BlochNLayer(2, weight_shape=(3, 2, 3)), BlochNLayer(2), "size mismatch for 0.weights"),
        (BlochNState(2), BlochNState(2, phases=False), "0.phi"),
    ],
)
def test_a_mismatch_is_refused_by_name(saved, module, message):
    with pytest.raises(RuntimeError, match=message):
        torch.nn.Sequential(module).load_state_dict(torch.nn.Sequential(saved).state_dict())


def test_a_later_format_is_refused_and_changes_nothing():
    module, later = BlochNState(2), BlochNState(2).state_dict()
    later["signature"][0] = 2
    before = module.theta.clone()
    with pytest.raises(RuntimeError, match="format version 2"):
        module.load_state_dict(later)
    assert_close(module.theta, before)


def test_a_torch_layers_weights_load():
    @qml.qnode(qml.device("default.qubit"))
    def circuit(inputs, weights):
        qml.AmplitudeEmbedding(inputs, range(2), normalize=True)
        qml.StronglyEntanglingLayers(weights, range(2))
        return [qml.expval(qml.Z(wire)) for wire in range(2)]

    stock, layer = qml.qnn.TorchLayer(circuit, {"weights": (2, 2, 3)}), BlochNLayer(2)
    layer.load_state_dict(stock.state_dict())
    rows = torch.rand(3, 4)
    assert_close(layer(rows), stock(rows))
