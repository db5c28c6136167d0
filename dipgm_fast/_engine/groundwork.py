"""What is set up once for a problem's rows and a network, and serves every solve on them."""

from dipgm_kernels.newton.model import Model
from dipgm_kernels.newton.subproblems.products import USUAL_PRODUCTS

from .._certificate.certificate import KnownRows


class Groundwork(KnownRows):
    """The certificate's part comes from the problem alone. The rest is left by Newton's method."""

    has_served_newton = False
    model: Model | None = None
    """At the root, the last one. A dense one's Hessian is taken over."""
    n_products = USUAL_PRODUCTS
    """How many products with the Hessian a round has been found to need."""

    def forget_solves(self) -> None:
        """Drop what the solves have left, as after one that failed."""
        self.has_served_newton = False
        self.model = None
