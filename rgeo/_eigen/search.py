"""The state of an eigenspace iteration: its vectors, their products and their residuals."""

from rgeo._bundle.arena import Arena, matrix, new, numbers
from rgeo._eigen.tall_blocks import tall_block, with_width
from rgeo._native.jit import linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Matrix, Vector
from rgeo._numerics.vectors import fill
from rgeo._operators.block_operator import Handle, multiply
from rgeo._run.budget import Budget, poll


class Search(metaclass=Struct):
    """The search space. Without B, each product with B is the block itself.

    The tall blocks of a complex pencil are split, with two rows for each variable. So lengths,
    residuals and whatever else has real coefficients need not know that they are complex.
    """

    budget: Budget
    a: Handle
    b: Handle
    confine: Handle  # as in `Task`
    has_b: bool
    parts: int  # of a number: 1 if real, 2 if complex
    singular: bool  # whether B is only semidefinite
    wary: bool  # whether W has been seen to lie close to the basis
    is_damped: bool  # whether new directions must win by far more than rounding
    resolution: float  # the error in the small eigenproblem that every Ritz pair can bear
    rows: Matrix  # `Balance.table`
    basis: Matrix  # (n, 2 p): X, then P, then zeros
    a_basis: Matrix
    b_basis: Matrix
    is_torn: bool  # whether only its first rows have been replaced yet
    used: int  # columns of the basis
    stiffness: Matrix  # basis' A basis, with a column for each part of an entry
    mass: Matrix  # basis' B basis
    is_p_outdated: bool  # whether the forms await measuring, beyond their part for X
    w: Matrix
    a_w: Matrix
    b_w: Matrix
    values: Vector
    residual: Matrix  # A X - B X diag(values)
    squares: Matrix  # of lengths, with a column for each vector and the rows that `residuals` names


@linked
def new_search(
    arena: Arena, budget: Budget, a: Handle, b: Handle, has_b: bool, n: int, p: int
) -> Search:
    s = new(arena, Search)
    s.budget = budget
    s.a, s.b, s.has_b, s.parts = a, b, has_b, n // a.size
    s.basis, s.a_basis = tall_block(arena, n, 2 * p), tall_block(arena, n, 2 * p)
    s.w, s.a_w, s.residual = (
        tall_block(arena, n, p),
        tall_block(arena, n, p),
        tall_block(arena, n, p),
    )
    s.b_basis = tall_block(arena, n, 2 * p) if has_b else s.basis
    s.b_w = tall_block(arena, n, p) if has_b else s.w
    s.stiffness = matrix(arena, 2 * p, 2 * p * s.parts)
    s.mass = matrix(arena, 2 * p, 2 * p * s.parts)
    s.values, s.squares = numbers(arena, p), matrix(arena, 6, p)
    for block in (s.basis, s.a_basis, s.b_basis, s.stiffness, s.mass):
        fill(block, 0.0)
    fill(s.values, 0.0)
    return s


@linked
def set_width(s: Search, width: int) -> None:
    """Make room for this many new directions, which must be at most p."""
    s.w, s.a_w, s.b_w = with_width(s.w, width), with_width(s.a_w, width), with_width(s.b_w, width)


@linked(lean=True)
def multiply_directions(s: Search, w: Matrix, a_w: Matrix, b_w: Matrix) -> None:
    poll(s.budget)
    multiply(s.a, w, a_w)
    if s.has_b:
        multiply(s.b, w, b_w)
