"""The paper's KKT residual: how far the factors are from H P = P Ω in every mode (3.6).

    ε_KKT = Σ over the modes of ‖H P − P Ω‖_F / (‖B‖_F ‖B_ufd‖₂),   where Ω = Pᴴ H P.

(4.3) takes it at one set of factors. A sweep takes each term just before that mode's update (4.4).
"""

from __future__ import annotations

from typing import Any, NamedTuple

from tuckeralt_backends import Array

from .subproblem import Subproblem

TINY = 1e-300  # turns 0/0 into 0


class KktParts(NamedTuple):
    """The squared norms from which one mode's term is made."""

    gradient: Array
    """‖H P − P Ω‖²."""
    image: Array
    """‖H P‖²."""
    objective: Array
    """‖Cᴴ P‖², which is f."""


def parts_of(problem: Subproblem) -> KktParts:
    backend, P, HP = problem.backend, problem.P, problem.HP
    omega = backend.overlap(P, HP)
    inner = backend.inner_products(backend.less_product(HP, P, omega), HP, P)
    return KktParts(inner(0, 0), inner(1, 1), inner(2, 1))


def term(gradient: Any, energy: Any, top_square: Any) -> Any:
    """One term, from the squares ‖H P − P Ω‖², ‖B‖² and ‖B_ufd‖₂²."""
    return (gradient / (energy + TINY) / (top_square + TINY)) ** 0.5


def cheap_term(parts: KktParts, energy: Any) -> Any:
    """With ‖H P‖² / ‖Cᴴ P‖² for ‖B_ufd‖₂². That is a lower bound, so the term is no smaller."""
    return term(parts.gradient, energy, parts.image / (abs(parts.objective) + TINY))
