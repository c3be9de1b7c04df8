"""The smooth functions that a network's hidden units may have."""

from pipeline.operations.ramps import ELU, GELU, GELU_TANH, SILU, SOFTPLUS
from pipeline.operations.sigmoids import ERF, SIGMOID, TANH

SMOOTH = (TANH, SIGMOID, ELU, SILU, GELU, GELU_TANH, SOFTPLUS, ERF)
"""Stored networks refer to them by their places, so new ones go at the end."""
SMOOTH_CODES = {operation.name: code for code, operation in enumerate(SMOOTH)}
