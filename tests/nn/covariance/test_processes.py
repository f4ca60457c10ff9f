"""Plain DDP and FSDP2, in two real gloo processes on loopback."""

import os
import subprocess
import sys

import pytest
import torch
from support import ROOT, fitted
from torch import distributed, nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    set_model_state_dict,
)
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

from torchfda import BandedLowRankCovariance, Denoiser, smooth_steps


def network_of(model, **options):
    torch.manual_seed(0)
    return nn.Sequential(Denoiser(model, **options), nn.Linear(30, 1).double())


def check_ddp(index):
    model, curves = fitted()
    expected = network_of(model)(curves)
    own = model if index == 0 else BandedLowRankCovariance(30, 2, 3).partial_fit(3 * curves[:9])
    assert_close(nn.parallel.DistributedDataParallel(network_of(own))(curves), expected)

    tracking = nn.parallel.DistributedDataParallel(network_of(own, track=True))
    alone = fitted()[0]
    for batch in curves[:50].split(25):
        tracking(batch.split(13)[index]).sum().backward()
        alone.partial_fit(batch)
    tracking(curves).sum().backward()  # the caller has gathered this one
    assert_close(own.covariance(), alone.partial_fit(curves).covariance())


def check_smooth_steps(index):
    curves, factors = fitted()[1], []
    for parallel in (False, True):
        network = network_of(model := fitted()[0], trainable=True)
        smooth_steps(model, optimizer := torch.optim.Adam(network.parameters(), 0.01))
        if parallel:
            network = nn.parallel.DistributedDataParallel(network, gradient_as_bucket_view=True)
        for _ in range(3):
            optimizer.zero_grad(set_to_none=False)
            network(curves.split(60)[index] if parallel else curves).square().mean().backward()
            optimizer.step()
        factors.append(model.factor)
    assert_close(*factors)


def check_fsdp(index):
    model, curves = fitted()
    source = network_of(model, trainable=True)
    mesh = distributed.init_device_mesh("cpu", (2,))

    def sharded():
        fresh = BandedLowRankCovariance(30, 2, 3, dtype=torch.float64)
        return fully_shard(network_of(fresh, trainable=True), mesh=mesh)

    first, second = sharded(), sharded()
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_model_state_dict(first, source.state_dict() if index == 0 else {}, options=options)
    second.load_state_dict(get_model_state_dict(first))
    source(curves).sum().backward()
    for network in (first, second):
        assert_close(output := network(curves), source(curves))
        output.sum().backward()
        assert_close(network[0].model.factor.grad.full_tensor(), model.factor.grad)
    with pytest.raises(ValueError, match="sharded"):
        smooth_steps(first[0].model, torch.optim.Adam(first.parameters()))


if __name__ == "__main__":
    index, store = int(sys.argv[1]), sys.argv[2]
    distributed.init_process_group("gloo", f"file://{store}", rank=index, world_size=2)
    check_ddp(index)
    check_smooth_steps(index)
    check_fsdp(index)
    distributed.destroy_process_group()


def test_every_process_has_the_same_whole_model(tmp_path):
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    launches = ([sys.executable, __file__, index, tmp_path / "store"] for index in "01")
    workers = [subprocess.Popen(launch, env=environment) for launch in launches]
    try:
        assert [worker.wait(120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
