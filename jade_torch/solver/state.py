"""What the iALM's steps read and write.

N is the number of sensors, M of virtual sensors, J of constrained directions and K of sources.
Every tensor may have any leading shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

from torch import Tensor
from torch.utils import _pytree

from jade_torch.model.linalg import Scalar

Node = TypeVar("Node")


class Problem(NamedTuple):
    """The data of one solve."""

    y: Tensor  # (..., N, 1) complex, scaled so that ‖y‖² = N
    A: Tensor  # (..., N, J) complex: the array's responses
    B: Tensor  # (..., M, J) complex: the virtual array's
    g: Tensor  # (..., 1, J) weights of the directions, summing to 1
    GA: Tensor  # (..., J, N) complex: ΓAᴴ, with Γ = diag(g)
    AGA: Tensor  # (..., N, N) complex: AΓAᴴ
    leeway: Tensor  # (..., 1, J): εᵢ/ε = √(g_max/gᵢ)

    @classmethod
    def from_directions(cls, y: Tensor, A: Tensor, B: Tensor, g: Tensor) -> "Problem":
        """Fill in the products that every iteration reuses."""
        GA = (A * g).mH.resolve_conj()
        return cls(y, A, B, g, GA, A @ GA, (g.amax(-1, keepdim=True) / g).sqrt())


class State(NamedTuple):
    """The iterate. The duals are scaled by their penalties."""

    T: Tensor  # (..., M, N) complex: maps the array to the virtual array
    mismatch: Tensor  # (..., M, J) complex: TA − B, kept in step with T
    W: Tensor  # (..., M+1, K) complex
    WW: Tensor  # (..., M+1, M+1) complex: WWᴴ, kept in step with W
    Z: Tensor  # (..., M+1, M+1) complex: [[R, x], [xᴴ, t]], R D-level Toeplitz
    E: Tensor  # (..., M, J) complex: the slack
    U: Tensor  # (..., M, J) complex: the dual of TA − B = E
    V: Tensor  # (..., M+1, M+1) complex: the dual of Z = WWᴴ
    beta: Tensor  # (..., 1, 1): the penalty on TA − B = E
    beta_Z: Tensor  # (..., 1, 1): the penalty on Z = WWᴴ

    @property
    def x(self) -> Tensor:
        """The virtual array's clean snapshot, (..., M, 1)."""
        return self.Z[..., :-1, -1:]


class _Field(str):
    """PyTorch ignores the registration of a named tuple whose fields' names are plain strings."""


def whole_pytree(*leaves: str, static: tuple[str, ...] = ()) -> Callable[[type[Node]], type[Node]]:
    """For a named tuple with more attributes: `tree_map` maps these `leaves`, and keeps the rest.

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
    growth: Scalar  # of beta
    growth_Z: Scalar  # of beta_Z


@whole_pytree("delta", "relaxation", static=("sides",))
class Constants(_Constants):
    """The constants of one iteration: a tuple of six, and three more that are known only by name.

    Attributes:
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
