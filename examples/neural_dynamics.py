"""Fit a small network to noisy pendulum data, and certify a policy for it.

The proof is about the network. It holds for the real pendulum only as far as the two agree.
"""

import math

import torch
from torch import nn

import ncp_torch as ncp
from ncp_torch.systems.catalogue import pendulum

TOP_SPEED, TOP_TORQUE = 6.0, 30.0
SCALES = torch.tensor([math.pi, TOP_SPEED, TOP_TORQUE])


class LearnedPendulum(nn.Module):
    """The angle's derivative is known to be the rate, so only the acceleration is learned."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 12), nn.Tanh(), nn.Linear(12, 1))

    def raw(self, x, u):
        # Seen only through its sine and cosine, the angle is provably periodic.
        angle, rate = x[..., :1], x[..., 1:]
        return self.net(torch.cat([angle.sin(), angle.cos(), rate / TOP_SPEED, u / TOP_TORQUE], dim=-1))

    def forward(self, x, u):
        # No fit is exactly zero at the equilibrium. Subtracting its value there makes it so, whatever the weights.
        acceleration = self.raw(x, u) - self.raw(torch.zeros_like(x), torch.zeros_like(u))
        return torch.cat([x[..., 1:], acceleration], dim=-1)


def measurements(count, noise):
    """States, torques, and the derivatives that a noisy accelerometer would give."""
    x, u = ((2 * torch.rand(count, 3) - 1) * SCALES).split([2, 1], dim=-1)
    return x, u, pendulum(x, u) + torch.tensor([0, noise]) * torch.randn(count, 1)


def fit(model, x, u, derivatives):
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        error = nn.functional.mse_loss(model(x, u), derivatives)
        error.backward()
        return error

    optimizer.step(loss)
    return model.eval()


def main():
    torch.manual_seed(0)
    model = fit(LearnedPendulum(), *measurements(1000, noise=0.02))
    x, u, exact = measurements(1000, noise=0)
    print(f"Largest error in acceleration on fresh samples: {(model(x, u) - exact).abs().max():.3f} rad/s^2")

    system = ncp.System(model, state_dim=2, inputs=ncp.Box([-TOP_TORQUE], [TOP_TORQUE]), periods={0: 2 * math.pi})
    region = ncp.Box([-math.pi, -4], [math.pi, 4])
    policy = ncp.synthesize(system, region, rate=0.1, horizon=2, epsilon=0.05, require_full=True)
    print(f"{len(policy)} cells cover {policy.certificate.coverage:.0%} of the region.")
    print(ncp.verify(policy, system))
    print(
        "The proof is about the network, not about the pendulum that made the data. "
        "If you know a bound on their difference, pass it as `disturbance` to cover both."
    )


if __name__ == "__main__":
    main()
