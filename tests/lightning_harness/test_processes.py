"""Two real gloo processes on loopback, with unequal shards, against one process."""

import os
import socket
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from lightning_harness.harness import assert_same_model, labelled, new_module, trainer
from lightning_harness.runs import alone_afterwards, run_all
from support import ROOT

from torchfda import BandedLowRankCovariance
from torchfda.lightning import CurveDataModule


def model_of(result):
    *channels, n_points = result["state"]["mean"].shape
    model = BandedLowRankCovariance(n_points, channels=channels[0] if channels else None)
    model.load_state_dict(result["state"])
    return model


def run_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "OMP_NUM_THREADS": "1",
    }
    launch = [sys.executable, "-m", "lightning_harness.runs"]
    workers = [subprocess.Popen(launch, env=environment | {"LOCAL_RANK": i}) for i in "01"]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [torch.load(f"process_{i}.pt", weights_only=True) for i in "01"]


# One test, because a launch is slow and a parallel run would repeat a shared fixture.
def test_two_processes_give_the_result_of_one():
    alone, both, curves = run_all(), run_two_processes(), labelled(400)[0]
    drawn = torch.cat([results["drawn"] for results in both])
    assert drawn.sort().values.equal(curves[:, 0].sort().values)
    for results in both:
        for mode in alone:
            result, expected = results[mode], alone[mode]
            assert_same_model(model_of(result), model_of(expected), 1e-6)
            torch.testing.assert_close(result["output"], expected["output"], atol=1e-5, rtol=0)
            assert ("val_loss" in result["logged"]) == ("sharded" not in mode)
            for name in expected["logged"].keys() - {"train_loss"}:
                logged = float(result["logged"][name]), float(expected["logged"][name])
                assert logged[0] == pytest.approx(logged[1], rel=1e-5)
        assert "need a CurveDataModule" in results["refusal"]
        assert "DistributedSampler hides curves" in results["sampler"]
        torch.testing.assert_close(results["alone"], alone_afterwards(CurveDataModule(curves)))

    np.testing.assert_allclose(np.load("predicted_by_1/prediction.npy"), alone["joint"]["output"])
    for name in ("smooth", "rough", "scores", "prediction"):
        one, two = (np.load(f"predicted_by_{count}/{name}.npy") for count in (1, 2))
        assert len(two) == 125
        np.testing.assert_allclose(two, one, atol=1e-5)


@pytest.mark.parametrize("kind", ["adam", "regression"])
def test_spawned_processes_hand_back_the_model(kind):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    curves, targets = labelled()
    spawned, alone = (new_module(kind, rank="auto", bandwidth="auto") for _ in range(2))
    with mock.patch.dict(os.environ, loopback | {"MASTER_ADDR": "127.0.0.1"}):
        trainer(devices=2, strategy="ddp_spawn").fit(spawned, CurveDataModule((curves, targets)))
    trainer().fit(alone, CurveDataModule((curves, targets)))
    torch.testing.assert_close(spawned(curves), alone(curves), atol=1e-5, rtol=0)
