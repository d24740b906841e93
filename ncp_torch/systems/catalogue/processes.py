"""Chemical and ecological balances, whose equilibria lie away from the origin."""

from __future__ import annotations

import torch
from torch import Tensor


def stirred_tank(
    x: Tensor,
    u: Tensor,
    *,
    dilution: float = 1.0,
    feed_concentration: float = 1.0,
    feed_temperature: float = 350.0,
    rate_factor: float = 7.2e10,
    activation: float = 8750.0,
    reaction_heat: float = 5e4,
    heat_capacity: float = 239.0,
    cooling: float = 500.0,
) -> Tensor:
    """A cooled, continuously fed reactor with one exothermic first-order reaction. Time is in minutes.

    Args:
        x: The reactant's concentration (mol/L) and the temperature (K).
        u: The coolant's temperature (K).
        dilution: The flow over the volume (1/min).
        feed_concentration: Of the reactant in the feed (mol/L).
        feed_temperature: Of the feed (K).
        rate_factor: The factor of the Arrhenius law (1/min).
        activation: The activation energy over the gas constant (K).
        reaction_heat: The heat released (J/mol).
        heat_capacity: Of the contents, per volume (J/(L K)).
        cooling: The jacket's conductance, per volume of the tank (J/(min L K)).
    """
    concentration, temperature = x.unbind(-1)
    reaction = rate_factor * torch.exp(-activation / temperature) * concentration
    heat = reaction_heat * reaction + cooling * (u[..., 0] - temperature)
    supply = dilution * (feed_concentration - concentration)
    return torch.stack([supply - reaction, dilution * (feed_temperature - temperature) + heat / heat_capacity], dim=-1)


def lotka_volterra(
    x: Tensor, u: Tensor, *, birth: float = 1.0, predation: float = 0.5, conversion: float = 0.25, death: float = 0.5
) -> Tensor:
    """Prey and predators, of which the predators are harvested. Populations are in thousands and time in years.

    Args:
        x: The prey and the predators.
        u: The harvest rate, per predator.
        birth: The prey's growth rate without predators.
        predation: The prey's death rate, per unit of predators.
        conversion: The predators' growth rate, per unit of prey.
        death: The predators' death rate without harvest.
    """
    prey, predators = x.unbind(-1)
    growth = [birth - predation * predators, conversion * prey - death - u[..., 0]]
    return x * torch.stack(growth, dim=-1)
