"""A wide problem under one shared penalty that has an exact prox, such as OSCAR.

Proximal gradient steps need no factorisation, and no Hessian either. Where they are too slow, as on
columns of very different sizes, the method of multipliers goes on from their subgradient.
"""

import numpy as np
from dipgm_kernels.newton.subproblem import Subproblem
from dipgm_kernels.newton.subproblems import products, proximal
from dipgm_kernels.newton.subproblems.products import Effort, Products
from dipgm_kernels.runtime.services import Service

from ..._forms.form import Form
from ..._forms.pieces import pieces_of
from ..._machine.host import Host
from .multipliers import MultiplierSolver

# With a dense Hessian, so many products for each variable cost about what the method of multipliers
# does, with its dozens of factorisations.
_PRODUCTS_PER_VARIABLE = 4


def suits_proximal_steps(form: Form) -> bool:
    """Whether the penalty is one block with an exact prox."""
    blocks, rows, _ = pieces_of([form], [1])
    is_one_block = rows is None and len(blocks) == 1 and blocks[0].form.n == form.n
    return is_one_block and not blocks[0].form.term().state_size


def _products_at_root(problem: Subproblem) -> Products:
    step, product = np.zeros((2, len(problem.y)))
    op = products.AtRoot(hessian=problem.model.hessian, step=step, product=product)
    return Products(
        model=problem.model,
        step=step,
        product=product,
        asking=Service.bind(products.multiply_at_root, op),
        diagonal=problem.model.metric,
        effort=Effort(allowed=_PRODUCTS_PER_VARIABLE * len(step)),
        gram=np.zeros((0, 0)),
    )


class ProximalSolver(MultiplierSolver):
    def __init__(self, form: Form, n_agents: int) -> None:
        super().__init__([form], [n_agents], None)

    def solving(self, problem: Subproblem, host: Host, products: Products | None) -> Service:
        super().solving(problem, host, products)
        return host.service(self._descend, problem)

    def _descend(self, problem: Subproblem) -> None:
        products = self._products
        n_penalised = len(self.restrict_to(problem))
        if self.held.blocks is None or problem.is_paused:
            self._solve_in_place(problem)
            return
        (block,) = self.held.blocks.blocks
        term = block.form.term()
        descent = proximal.Descent(
            n_entries=len(problem.y),
            problem=problem,
            products=products or _products_at_root(problem),
            prox=term.prox,
            factor=block.factor,
            work=term.workspace(n_penalised),
            argument=np.zeros(n_penalised),
            landing=self.held.blocks.points,
            subgradient=self.held.blocks.multipliers,
        )
        self._host.call(proximal.solve, descent)
        if products is None and not problem.is_solved:
            self._solve_in_place(problem)
