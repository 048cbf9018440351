"""Train one hybrid model on several processes: start this with torchrun."""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn

from blochn_pl.nn import BlochNLayer


def train() -> None:
    pixels, digits = load_digits(n_class=3, return_X_y=True)
    share = slice(dist.get_rank(), None, dist.get_world_size())
    rows, labels = torch.tensor(pixels[share]).float(), torch.tensor(digits[share])

    torch.manual_seed(0)
    model = nn.parallel.DistributedDataParallel(nn.Sequential(BlochNLayer(6), nn.Linear(6, 3)))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for step in range(61):
        optimiser.zero_grad()
        loss = nn.functional.cross_entropy(model(rows), labels)
        loss.backward()  # this averages the gradients of all processes
        optimiser.step()
        if dist.get_rank() == 0 and step % 20 == 0:
            print(f"step {step}: loss {loss.item():.3f}")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    train()  # the model must be gone before its group is
    dist.barrier()
    dist.destroy_process_group()
