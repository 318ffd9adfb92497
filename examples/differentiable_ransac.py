"""Learn to score matches from the error of RANSAC's homography alone, in a plain training loop."""

import torch
from torch import nn

import hebtorch
from hebtorch.data.synthetic_case import make_case
from hebtorch.geometry import transfer, transfer_error
from hebtorch.ransac import DifferentiableRansac

torch.manual_seed(0)
batch = hebtorch.collate([make_case(seed, "flat", matches=200, inliers=50) for seed in range(8)])
matches, mask = batch["matches"], batch["mask"]
points = matches[:, None, :, :2]
truth = transfer(batch["H"][:, None], points)

scorer = nn.Linear(1, 1)  # From the SNN ratio to a log sampling weight.
ransac = DifferentiableRansac(hypotheses=16, sampling="gumbel")
optimizer = torch.optim.Adam(scorer.parameters(), lr=0.5)

for step in range(41):
    runs = ransac(matches, mask, scorer(matches[..., 8:])[..., 0])
    errors = transfer_error(runs.H, points, truth).clamp(max=1000).log1p()  # (pairs, runs, matches)
    losses = (errors * mask[:, None]).sum(-1) / mask.sum(-1, keepdim=True)
    loss = runs.expectation(losses).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 10 == 0:
        print(
            f"step {step:2}: loss {loss:.2f}, weight of the SNN ratio {scorer.weight.item():+.1f}"
        )
