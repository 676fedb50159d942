"""What the iALM's steps read and write, and what the solver returns.

Every tensor may have any leading shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

from torch import Tensor
from torch.utils import _pytree

from jade_torch.model.linalg import Scalar
from jade_torch.solver.focus.clusters import Focused

Node = TypeVar("Node")


class Problem(NamedTuple):
    """The data of one stage, for N sensors, M virtual sensors and J constrained directions.

    In a round, the J columns are the K sources' responses, and then their slopes.

    Attributes:
        y: (..., N, 1) the snapshot, scaled so that ‖y‖² = N.
        A: (..., N, J) the array's responses. The row of a missing sensor is zero.
        B: (..., M, J) the virtual array's responses, to which T must map those.
        g: (..., 1, J) the real weights of the directions, which sum to 1. Γ is diag(g).
        GA: (..., J, N) the product ΓAᴴ.
        AGA: (..., N, N) the product AΓAᴴ.
        leeway: (..., 1, J) each direction's tolerance over ε, which is √(g_max/gᵢ).
    """

    y: Tensor
    A: Tensor
    B: Tensor
    g: Tensor
    GA: Tensor
    AGA: Tensor
    leeway: Tensor

    @property
    def present(self) -> Tensor:
        """Which sensors (..., N, 1) the snapshot has."""
        return self.AGA.diagonal(dim1=-2, dim2=-1)[..., None] != 0

    @classmethod
    def from_directions(cls, y: Tensor, A: Tensor, B: Tensor, g: Tensor) -> "Problem":
        """Fill in the products that every iteration reuses."""
        GA = (A * g).mH.resolve_conj()
        return cls(y, A, B, g, GA, A @ GA, (g.amax(-1, keepdim=True) / g).sqrt())


class State(NamedTuple):
    """The iterate, for N sensors, M virtual sensors, J constrained directions and K sources.

    All but the penalties are complex. Each dual is its multiplier over its penalty.

    Attributes:
        T: (..., M, N) the transform, which maps the array to the virtual array.
        mismatch: (..., M, J) TA − B. An update that changes T must renew it.
        W: (..., M+1, K) the factor of Z. The head reads the directions from its first M rows.
        WW: (..., M+1, M+1) WWᴴ. An update that changes W must renew it.
        Z: (..., M+1, M+1) [[R, x], [xᴴ, t]], where R is Toeplitz along each axis.
        E: (..., M, J) the slack, which is the part of the mismatch that ε allows.
        U: (..., M, J) the dual of TA − B = E.
        V: (..., M+1, M+1) the dual of Z = WWᴴ.
        beta: (..., 1, 1) the penalty on TA − B = E.
        beta_Z: (..., 1, 1) the penalty on Z = WWᴴ.
    """

    T: Tensor
    mismatch: Tensor
    W: Tensor
    WW: Tensor
    Z: Tensor
    E: Tensor
    U: Tensor
    V: Tensor
    beta: Tensor
    beta_Z: Tensor

    @property
    def x(self) -> Tensor:
        """The virtual array's clean snapshot, (..., M, 1)."""
        return self.Z[..., :-1, -1:]


class _Field(str):
    """PyTorch ignores the registration of a named tuple whose fields' names are plain strings."""


def whole_pytree(*leaves: str, static: tuple[str, ...] = ()) -> Callable[[type[Node]], type[Node]]:
    """Register a named tuple so that `tree_map` maps these `leaves`, and keeps the rest.

    Args:
        leaves, static: the attributes, each of which is a keyword of the constructor.
    """

    def register(cls: Any) -> Any:
        names = *cls._fields, *leaves

        def flatten(node: Any) -> tuple[list[Any], Any]:
            return [getattr(node, n) for n in names], tuple(getattr(node, n) for n in static)

        def with_keys(node: Any) -> tuple[list[Any], Any]:
            values, kept = flatten(node)
            return list(zip(map(_pytree.GetAttrKey, names), values, strict=True)), kept

        def unflatten(values: Any, kept: Any) -> Any:
            return cls(**dict(zip((*names, *static), (*values, *kept), strict=True)))

        cls._fields = tuple(map(_Field, cls._fields))
        _pytree.register_pytree_node(
            cls,
            flatten,
            unflatten,
            serialized_type_name=f"jade_torch.{cls.__name__}",
            flatten_with_keys_fn=with_keys,
        )
        return cls

    return register


class _Constants(NamedTuple):
    lambda_T: Scalar
    lambda_X: Scalar
    epsilon: Scalar
    dual_step: Scalar
    growth: Scalar
    growth_Z: Scalar


@whole_pytree("delta", "relaxation", static=("sides",))
class Constants(_Constants):
    """The constants of one iteration: a tuple of six, and three more that are known only by name.

    Each is a number, or a tensor (..., 1, 1) with one value for each snapshot.

    Attributes:
        lambda_T: λ_T, the weight on ‖T‖².
        lambda_X: λ_X, the weight on the atomic norm of x.
        epsilon: ε, the mismatch that is allowed in the heaviest direction.
        dual_step: the length of the dual ascent.
        growth: the factor by which `DualUpdate` raises `State.beta`.
        growth_Z: the factor by which it raises `State.beta_Z`.
        delta: δ, in the data term's weight Q = (TTᴴ + δI)⁻¹. None makes Q the identity.
        relaxation: α, which takes Z to WWᴴ + α·(Z − WWᴴ) before W follows it. None is 1.
        sides: how many virtual sensors lie along each axis. None is a square.
    """

    delta: Scalar | None = None
    relaxation: Scalar | None = None
    sides: tuple[int, ...] | None = None

    def __new__(
        cls,
        *six: Any,
        delta: Scalar | None = None,
        relaxation: Scalar | None = None,
        sides: tuple[int, ...] | None = None,
        **named: Any,
    ) -> Self:
        constants = super().__new__(cls, *six, **named)
        constants.delta, constants.relaxation, constants.sides = delta, relaxation, sides
        return constants

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)


# What the solver returns.


class History(NamedTuple):
    """Values (..., iterations) after each iteration; NaN once a snapshot has stopped."""

    objective: Tensor
    manifold_gap: Tensor  # of TA − B = E
    factor_gap: Tensor  # of Z = WWᴴ


class _Solution(NamedTuple):
    uv: Tensor
    status: Tensor
    state: State
    focused: Focused
    history: History | None


@whole_pytree("direction")
class Solution(_Solution):
    """What `Solver` returns: a tuple of five, and `direction`, which is known only by name.

    Attributes:
        direction: (..., K, 3) unit vectors in no order; NaN for an unusable snapshot.
        uv: (..., K, 2) their first two cosines.
        status: (...) values of `Status`.
        state: the last iterate, with the final T.
        focused: where T was first constrained.
        history: if it was asked for.
    """

    direction: Tensor

    def __new__(cls, *five: Any, direction: Any = None, **named: Any) -> Self:
        solution = super().__new__(cls, *five, **named)
        solution.direction = direction
        return solution

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)
