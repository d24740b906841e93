"""The search and the certificate that a run's settings ask for."""

from __future__ import annotations

from ncp_torch.certify.enclosure import EnclosureProver
from ncp_torch.certify.prover import Prover
from ncp_torch.certify.terms import Terms
from ncp_torch.errors import UnsupportedDynamicsError
from ncp_torch.search.base import Search
from ncp_torch.search.gradient import GradientSearch
from ncp_torch.search.horizon import scout_for
from ncp_torch.search.seeds import Regulators
from ncp_torch.search.stepper import Stepper
from ncp_torch.settings import Settings
from ncp_torch.synthesis.campaign import Tools
from ncp_torch.systems.graph import Graph
from ncp_torch.systems.system import System


def graph_for(system: System, settings: Settings) -> Graph | None:
    """The traced dynamics. Only the enclosure certificate cannot do without them."""
    try:
        return system.graph()
    except UnsupportedDynamicsError:
        if settings.certificate == "enclosure":
            raise
        return None


def prover_from(system: System, graph: Graph | None, terms: Terms, knots: int, settings: Settings) -> Prover:
    assert graph is not None
    return EnclosureProver(graph, terms)


def search_from(system: System, terms: Terms, knots: int, settings: Settings) -> Search:
    return GradientSearch(Regulators(system, terms.frame, knots))


def tools_from(stepper: Stepper, prover: Prover, knots: int, settings: Settings) -> Tools:
    search = search_from(stepper.system, prover.terms, knots, settings)
    return Tools(prover, search, scout_for(stepper, prover.terms.frame), settings)
