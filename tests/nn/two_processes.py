"""Train one model alone and on two gloo processes, and save the weights of each run."""

import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from blochn_pl.nn import BlochNLayer


def train(wrap, share, path):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(5, 8), BlochNLayer(3)).double()
    rows, wrapped = torch.randn(8, 5, dtype=torch.float64)[share], wrap(model)
    optimiser = torch.optim.SGD(model.parameters(), 0.5)
    for _ in range(3):
        optimiser.zero_grad()
        wrapped(rows).square().mean().backward()
        optimiser.step()
    torch.save(model.state_dict(), path)


def worker(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    train(torch.nn.parallel.DistributedDataParallel, slice(rank, None, 2), folder / f"{rank}.pt")
    # Only now that the wrapper is gone: torch can deadlock if that outlives the group.
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    folder = Path(sys.argv[1])
    train(lambda model: model, slice(None), folder / "alone.pt")
    torch.multiprocessing.spawn(worker, (folder,), nprocs=2)
