"""The list of all operations. One that is added here can be simulated, enclosed, differentiated and drawn."""

from pipeline.numerics.switch import switch
from pipeline.operations.arithmetic import ADD, MULTIPLY, NEGATE, PI
from pipeline.operations.piecewise import ABS, LEAKY_RELU, MAXIMUM, STEP
from pipeline.operations.powers import EXP, LOG, RECIPROCAL, SQRT, SQUARE
from pipeline.operations.sigmoids import SIGMOID, TANH
from pipeline.operations.trigonometric import ATAN, COS, SIN, TAN

FUNCTIONS = (SIN, COS, TAN, ATAN, TANH, EXP, LOG, SQRT, ABS)
"""Those that a formula may call by name."""
OPERATIONS = (ADD, MULTIPLY, NEGATE, SQUARE, RECIPROCAL, MAXIMUM, STEP, PI, LEAKY_RELU, SIGMOID, *FUNCTIONS)
CODES = {operation: code for code, operation in enumerate(OPERATIONS)}

interval_of = switch([operation.interval for operation in OPERATIONS])
"""In a kernel: interval_of(code, first, second, third)."""
linear_bound_of = switch([operation.linear_bound for operation in OPERATIONS])
