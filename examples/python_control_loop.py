"""Close the loop in python-control's own simulation. Needs `pip install 'ncp-torch[control]'`."""

import math

import control
import numpy as np
import torch

import ncp_torch as ncp
from ncp_torch.adapters.control import controller_system, sampled_plant


def pendulum(x, u):
    return torch.stack([x[..., 1], torch.sin(x[..., 0]) + u[..., 0]], dim=-1)


system = ncp.System(pendulum, state_dim=2, inputs=ncp.Box([-5], [5]), periods={0: 2 * math.pi})
policy = ncp.synthesize(system, ncp.Box([-math.pi, -4], [math.pi, 4]), rate=0.1, horizon=1.5, epsilon=0.05)

# The blocks connect by the names of their signals, x[i] and u[i].
period = policy.dt / 2
blocks = [sampled_plant(system, period), controller_system(policy, period)]
loop = control.interconnect(blocks, inputs=0, outlist=["x[0]", "x[1]", "u[0]", "certified"])

times = period * np.arange(round(15 / period) + 1)
response = control.input_output_response(loop, times, 0, [[3.0, 0.0], np.zeros(blocks[1].nstates)])
angle, speed, torque, certified = response.outputs
print(f"final norm {policy.norm([angle[-1], speed[-1]]):.3f}, peak torque {np.abs(torque).max():.2f}")
print(f"always on the certified set: {certified.all()}")
