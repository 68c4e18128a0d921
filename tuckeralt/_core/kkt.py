"""The paper's KKT residual: how far the factors are from H P = P Ω in every mode (3.6).

    ε_KKT = Σ over the modes of ‖H P − P Ω‖_F / (‖B‖_F ‖B_ufd‖₂),   where Ω = Pᴴ H P.

(4.3) takes it at one set of factors. A sweep takes each term just before that mode's update (4.4).
"""

from __future__ import annotations

from typing import Any

from tuckeralt_backends import Array

from .subproblem import Subproblem

TINY = 1e-300  # turns 0/0 into 0


KktParts = tuple[Array, Array, Array]
"""The squared norms from which one mode's term is made: ‖H P − P Ω‖², ‖H P‖², and ‖Cᴴ P‖² = f."""


def parts_of(problem: Subproblem) -> KktParts:
    return problem.backend.residual_norms(problem.P, problem.HP)


def term(gradient: Any, energy: Any, top_square: Any) -> Any:
    """One term, from the squares ‖H P − P Ω‖², ‖B‖² and ‖B_ufd‖₂²."""
    return (gradient / (energy + TINY) / (top_square + TINY)) ** 0.5


def cheap_term(gradient: Any, image: Any, objective: Any) -> Any:
    """From `KktParts` as shares of ‖B‖², with ‖H P‖² / ‖Cᴴ P‖² for ‖B_ufd‖₂².

    That is a lower bound, so the term is no smaller.
    """
    return (gradient / (image / (abs(objective) + TINY) + TINY)) ** 0.5
