"""Learn the gains of some sensors, by making what they measure as low in rank as it can be."""

import torch

import tuckeralt as ta

signal = torch.tensor(ta.datasets.random_tucker((12, 12, 40), (2, 2, 3), noise=1e-4)[0])
gains = 0.3 * torch.rand(12, 12, 1, generator=torch.Generator().manual_seed(0)).double()
measured = signal * gains.exp()

correction = torch.zeros_like(gains, requires_grad=True)
optimiser = torch.optim.Adam([correction], lr=0.02)
for step in range(101):
    corrected = measured * (-correction).exp()
    model = ta.nn.tucker(corrected, (2, 2, 3)).to_tensor()
    loss = (model * correction.exp() - measured).square().sum() / measured.square().sum()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step % 50 == 0:
        print(f"step {step}: error {loss.item() ** 0.5:.3f}")
