"""Lightning's four loops each run a model that holds the layer. All but `fit` are under `inference_mode`."""

import lightning
import pytest
import torch
from systems import normal
from torch.utils.data import DataLoader, TensorDataset

import nfnet

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
BASIS = normal(12, 4).float()
KINDS = {
    "dense": {},
    "sparse": {},
    "operator": {},
    "operator in steps": {"steps": 6},
    "operator with cgls": {"steps": 6, "method": "cgls"},
    "bounded operator": {"bounds": (-100, 100)},
    "robust": {"robust": nfnet.Trust(trusted=torch.ones(12, dtype=torch.bool))},
}


class Model(lightning.LightningModule):
    """It learns a gain for each row of a fixed basis. Its Operator has no rmatvec."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self.log_gains = torch.nn.Parameter(torch.zeros(12))
        self.solver = nfnet.NeuroFuzzySolver(0.1, **KINDS[kind])

    def forward(self, b):
        gains = self.log_gains.exp()
        A = gains[:, None] * BASIS
        if "operator" in self.kind:
            A = nfnet.Operator((12, 4), lambda x: gains * (BASIS @ x), parameters=[gains])
        return self.solver(A.to_sparse() if self.kind == "sparse" else A, b)

    def training_step(self, batch):
        b, x = batch
        return (self(b) - x).square().mean()

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))

    test_step = validation_step

    def predict_step(self, batch):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD([self.log_gains], lr=0.3)


@pytest.mark.parametrize("kind", KINDS)
def test_fit_validate_test_and_predict(kind):
    x = normal(6, 4, seed=1).float()
    b = 2 * x @ BASIS.T
    loader = DataLoader(TensorDataset(b, x), batch_size=3)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", **quiet)
    model = Model(kind)

    before = trainer.validate(model, loader, verbose=False)[0]["loss"]
    trainer.fit(model, loader, loader)
    after = trainer.test(model, loader, verbose=False)[0]["loss"]
    predicted = torch.cat(trainer.predict(model, loader))

    A = model.log_gains.detach().exp()[:, None] * BASIS
    expected = torch.linalg.solve(A.T @ A + 0.01 * torch.eye(4), A.T @ b.T).T
    torch.testing.assert_close(predicted, expected, rtol=1e-4, atol=1e-4)
    assert after == pytest.approx(float((expected - x).square().mean()), rel=1e-3) and after < 0.7 * before
