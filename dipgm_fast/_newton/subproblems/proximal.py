"""A wide problem under one shared penalty that has an exact prox, such as OSCAR or the fused lasso.

Proximal gradient steps need no factorisation, and no Hessian either. Where they are too slow, as on
columns of very different sizes, the method of multipliers goes on from their subgradient.
"""

import numpy as np
from dipgm_kernels.newton.subproblem import Subproblem
from dipgm_kernels.newton.subproblems import products, proximal
from dipgm_kernels.newton.subproblems.products import Effort, Products
from dipgm_kernels.runtime.machine import Workspace
from dipgm_kernels.runtime.services import Service

from ..._base.checks import Array
from ..._forms.pieces import Block, Pieces
from ..._forms.terms import Mode, Term
from ..._machine import nanoseconds
from .multipliers import MultiplierSolver
from .private import HeldPenalties

# With a dense Hessian, so many products for each variable cost about what the method of multipliers
# does, with its dozens of factorisations.
_PRODUCTS_PER_VARIABLE = 4


def _products_at_root(problem: Subproblem) -> Products:
    step, product = np.zeros((2, len(problem.y)))
    op = products.AtRoot(hessian=problem.model.hessian, step=step, product=product)
    # The steps cannot pause, as the method of multipliers can.
    in_one_round = int(nanoseconds.LONGEST_ROUND / (nanoseconds.FACTOR_ENTRY * len(step) ** 2))
    return Products(
        model=problem.model,
        step=step,
        product=product,
        asking=Service.bind(products.multiply_at_root, op),
        diagonal=problem.model.metric,
        effort=Effort(allowed=min(_PRODUCTS_PER_VARIABLE * len(step), in_one_round)),
        gram=np.zeros((0, 0)),
    )


def _workspace(term: Term, unit: Array) -> Workspace:
    """Each feature's step follows its own unit, as far as the prox can cope with that."""
    metric = np.minimum(np.square(unit / unit.min()), term.most_spread)
    is_uniform = not np.count_nonzero(metric != 1)
    return Workspace(scratch=np.empty(term.scratch_size), metric=metric, uniform=is_uniform)


class ProximalSolver(MultiplierSolver):
    def __init__(self, block: Block, n_agents: int) -> None:
        super().__init__(HeldPenalties([block.form], [n_agents], pieces=Pieces([block])), None)

    def priced(self, x: Array, push: Array) -> tuple[Array, Array]:
        excess = np.abs(self.absorption.released_by_one(x, push))
        return excess, excess

    def _service_for(self, problem: Subproblem) -> Service:
        return self._host.service(self._descend, problem)

    def _descend(self, problem: Subproblem) -> None:
        products = self._products
        n_penalised = len(self.restrict_to(problem))
        if self.held.blocks is None or problem.is_paused:
            self._solve_in_place(problem)
            return
        (block,) = self.held.blocks.blocks
        term = block.form.term(Mode(uniform=False))
        descent = proximal.Descent(
            n_entries=len(problem.y),
            problem=problem,
            products=products or _products_at_root(problem),
            prox=term.prox,
            factor=block.factor,
            work=_workspace(term, problem.model.unit[:n_penalised]),
            argument=np.zeros(n_penalised),
            landing=self.held.blocks.points,
            subgradient=self.held.blocks.multipliers,
        )
        self._host.call(proximal.solve, descent)
        if products is None and not problem.is_solved:
            self._solve_in_place(problem)
