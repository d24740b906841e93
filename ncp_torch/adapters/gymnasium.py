"""A policy as an agent in a Gymnasium environment."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ncp_torch.adapters.extras import extra
from ncp_torch.arrays import show
from ncp_torch.errors import InputError, InputTypeError, NcpWarning
from ncp_torch.policy.policy import Policy, require_policy

__all__ = ["Agent"]


class Agent:
    """`action = agent(observation)`, once per step of an environment or a vector of them.

    Args:
        policy: The policy.
        env: The environment. Its actions must be the policy's inputs.
        state: A function from an observation, or a batch of them, to the state. The default is the observation itself.
        period: The time that one step takes. The default is the environment's own `dt`. If it has none, a policy for
            a map takes one step to be one of the map's.
        off_table: What to do off the certified set: "default", "nearest" or "raise".

    Attributes:
        controller: The `ncp.Controller` inside, with its `cell` and `certified`.
    """

    def __init__(
        self,
        policy: Policy,
        env: Any,
        state: Callable[[Any], Any] | None = None,
        period: float | None = None,
        off_table: str = "default",
    ) -> None:
        gymnasium = extra("gymnasium")
        require_policy(policy)
        if not isinstance(env, gymnasium.Env | gymnasium.vector.VectorEnv):
            raise InputTypeError(f"env must be a Gymnasium environment, got {env!r}. Use gymnasium.make(...).")
        space = env.action_space if isinstance(env, gymnasium.Env) else env.single_action_space
        inputs = policy.data.inputs
        spare = 1e-6 * (np.abs(inputs.lower) + np.abs(inputs.upper))
        fits = isinstance(space, gymnasium.spaces.Box) and space.shape == (inputs.dim,) and space.dtype.kind == "f"
        if not fits or np.any((inputs.lower + spare < space.low) | (inputs.upper - spare > space.high)):
            raise InputError(
                f"The action space must be a Box that holds the policy's inputs, {inputs}, got {space}. "
                "Rescale the actions with a wrapper, or synthesise the policy with these bounds."
            )
        self._space, self._state = space, state
        if period is None:
            period = _step_time(env, policy.dt if policy.data.discrete else None)
        self.controller = policy.controller(period, off_table)

    def reset(self, plants: Any = None) -> None:
        """Call this whenever an episode starts.

        Args:
            plants: In a vector of environments, the indices or mask of those that start anew. The default is all.
        """
        self.controller.reset(plants)

    def __call__(self, observation: Any) -> Any:
        """The action, an element of the action space.

        Args:
            observation: What the environment's last `reset` or `step` returned.
        """
        inputs = self.controller(observation if self._state is None else self._state(observation))
        return np.asarray(inputs).astype(self._space.dtype).clip(self._space.low, self._space.high)


def _step_time(env: Any, default: float | None) -> float:
    inner = env.unwrapped
    if hasattr(inner, "get_attr"):
        # Asking an asynchronous vector for an attribute that it lacks would end its workers.
        times = inner.get_attr("dt") if all(inner.call("has_wrapper_attr", "dt")) else ()
    else:
        times = (inner.dt,) if hasattr(inner, "dt") else ()
    if not times and default:
        return default
    if not times:
        raise InputError(f"An agent needs the time of one step, but {env} has no `dt`. Pass period=.")
    if any(time != times[0] for time in times):
        warnings.warn(
            f"An agent has one clock, but the environments' dt are {show(times)}. It follows the first, so the "
            "guarantee does not hold for the others. Give each dt an agent of its own.",
            NcpWarning,
            stacklevel=3,
        )
    return times[0]
