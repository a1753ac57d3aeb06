"""The exact solver in the form of a rule, so that the benchmark measures and times it as it does any other."""

from pignn_lightning.hydraulics.kernel_solver import solve_points
from pignn_lightning.hydraulics.problem import Problem
from pignn_lightning.hydraulics.solver import TOLERANCE
from pignn_lightning.model.estimate import FlowEstimate
from pignn_lightning.model.projection import flow_scale
from pignn_lightning.model.rule import UpdateRule
from pignn_lightning.network.network import Network


class ExactSolver(UpdateRule):
    """This is Newton's method, as `solve` runs it. It goes on until it has converged, whatever K is."""

    def forward(self, problem: Problem, iterations: int) -> FlowEstimate:
        point = problem.adopt(solve_points(problem.network, problem.conditions, TOLERANCE)[0])
        return FlowEstimate.at(problem, point, flow_scale(problem, point.flows))

    def check(self, network: Network) -> None:
        """Accept any network, since the solver takes every element."""
