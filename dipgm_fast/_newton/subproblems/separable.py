"""All agents hold the same l1 weights, bounds or disjoint groups, so the root can solve alone.

With a dense model it factorises each face, and without one it takes conjugate gradients.
"""

import numpy as np
from dipgm_kernels.newton.root import Merits
from dipgm_kernels.newton.subproblem import Subproblem
from dipgm_kernels.newton.subproblems import blocks, conjugate, faces, merits, separable
from dipgm_kernels.newton.subproblems.products import Products
from dipgm_kernels.prox.groups import Groups
from dipgm_kernels.runtime.services import NO_SERVICE, Service

from ..._base.checks import Array
from ..._certificate.multipliers import Multipliers, Split
from ..._forms.blockwise import Blockwise
from ..._machine.host import Host
from ..._smooth.terms import SmoothTerms
from ..._sums.classes import split_by_class
from .base import Solver, new_factor

# What conjugate gradients keep from one round to the next.
_MEMORY = ("direction", "remainder")
_NO_INDICES = np.zeros(0, np.uint32)
_NO_NUMBERS = np.zeros(0, np.int64)
_NO_MATRIX = np.zeros((0, 0))
_NO_GROUPS = Groups(
    owners=_NO_INDICES, starts=np.zeros(1, np.int64), members=_NO_INDICES, weights=np.zeros(0)
)


def _new_penalty(unit: Array, owners: Array | None) -> faces.Penalty:
    """Return a penalty with these groups, whose weights and bounds are yet to be filled in."""
    groups = _NO_GROUPS
    numbers = _NO_NUMBERS
    scratch = _NO_MATRIX
    is_grouped = np.zeros(len(unit), np.uint8)
    if owners is not None:
        members = np.flatnonzero(owners >= 0)
        members = members[np.argsort(owners[members], kind="stable")]
        numbers, sizes = np.unique(owners[members], return_counts=True)
        groups = Groups(
            owners=_NO_INDICES,
            starts=np.append(0, sizes.cumsum()),
            members=members.astype(np.uint32),
            weights=np.zeros(len(numbers)),
        )
        scratch = np.empty((2, sizes.max(initial=0)))
        is_grouped[members] = 1
    return faces.Penalty(
        n_entries=len(unit),
        unit=unit,
        groups=groups,
        is_grouped=is_grouped,
        numbers=numbers,
        scratch=scratch,
    )


class SeparableSolver(Solver):
    """`penalty` covers all n variables, and is summed over the agents."""

    _search: conjugate.Search | None = None

    def __init__(self, own: Blockwise, n_features: int, n_agents: int, smooth: SmoothTerms) -> None:
        n = smooth.n
        self._n_classes = smooth.n_classes
        self.has_groups = own.owners is not None
        self._owners = None
        if own.owners is not None:
            self._owners = np.pad(own.owners, (0, n - n_features), constant_values=-1)
        self.penalty = penalty = _new_penalty(np.ones(n), self._owners)
        if own.weights is not None and self._owners is not None:
            penalty.groups.weights[:] = n_agents * own.weights[penalty.numbers]
            is_grouped = self._owners >= 0
            self._owners[is_grouped] = penalty.numbers.searchsorted(self._owners[is_grouped])
        l1, l2, lower, upper = own.separable
        if np.count_nonzero(l2):
            self.ridge = np.zeros(n)
            self.ridge[:n_features] = n_agents * l2
        penalty.l1[:n_features] = n_agents * l1
        penalty.lower[:n_features] = lower
        penalty.lower[n_features:] = -np.inf
        penalty.upper[:n_features] = upper
        penalty.upper[n_features:] = np.inf

    def solving(self, problem: Subproblem, host: Host, products: Products | None) -> Service:
        model = problem.model
        order = len(model.variables)
        owners = None if self._owners is None else self._owners[model.variables]
        penalty = _new_penalty(model.unit, owners)
        if products is not None:
            self._search = self._new_search(problem, penalty, products)
            return Service.bind(conjugate.solve, self._search)
        self._search = None
        op = separable.Separable(
            n_entries=order,
            problem=problem,
            whole=self.penalty,
            penalty=penalty,
            factor=new_factor(order),
            curved=np.empty((order, order)) if self.has_groups else _NO_MATRIX,
        )
        return Service.bind(separable.solve, op)

    def _new_search(
        self, problem: Subproblem, penalty: faces.Penalty, products: Products
    ) -> conjugate.Search:
        search = conjugate.Search(
            n_entries=len(problem.y),
            problem=problem,
            whole=self.penalty,
            penalty=penalty,
            products=products,
            factorising=NO_SERVICE,
            preconditioning=NO_SERVICE,
        )
        if len(products.gram):
            op = self._new_blocks(search)
            search.factorising = Service.bind(blocks.factorise_blocks, op)
            search.preconditioning = Service.bind(blocks.solve_blocks, op)
        return search

    def _new_blocks(self, search: conjugate.Search) -> blocks.Blocks:
        model = search.problem.model
        by_class = split_by_class(model.variables, len(self.penalty.l1), self._n_classes)
        sizes = np.diff(by_class.firsts).tolist()
        return blocks.Blocks(
            model=model,
            gram=search.products.gram,
            places=by_class.places,
            firsts=by_class.firsts,
            freedom=search.inverse,
            factors=list(map(new_factor, sizes)),
            force=search.remainder,
            move=search.change,
            matrix_room=np.empty((max(sizes), max(sizes))),
            room=np.empty(max(sizes)),
        )

    def state(self) -> dict[str, Array]:
        return {name: getattr(self._search, name) for name in _MEMORY if self._search}

    def restore(self, state: dict[str, Array]) -> None:
        for name, own in self.state().items():
            own[:] = state.get(name, 0.0)

    def weighing(self, origin: Array, trial: Array, out: Merits, host: Host) -> Service:
        op = merits.Weighing(penalty=self.penalty, origin=origin, trial=trial, merits=out)
        return Service.bind(merits.weigh, op)

    def multipliers(self) -> Multipliers:
        return Multipliers(Split.NONE, are_at_root=True)
