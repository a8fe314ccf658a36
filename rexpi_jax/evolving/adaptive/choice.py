"""Choose between explicit and Magnus steps, by stiffness and the cost of a solve, from whatever is concrete."""

import math

import numpy as np

from ...operators.kind import Kind, Matrix
from ...operators.matrix_free import MatrixFree
from ...operators.sparse import Sparse
from ...operators.sums import Layout, cheapest_layout, laid_out, require_products, sparsified, weighted_sum
from ...operators.time_dependent import Function
from ...runtime import costs
from ...runtime.tracing import is_known, nans_unwatched
from ..limits import Unsuited, output_bytes, require_affordable, state_bytes
from ..plan import Plan
from ..request import Request
from .host_samples import HostSamples
from .plan import AdaptivePlan
from .windows import FEWEST_TIMES

_PRODUCTS_PER_STEP, _SOLVES_PER_STEP = 12, 48
_STABLE_STEP = 5.7  # the longest explicit step, times the largest energy
# At tol = 1e-8, for each radian that the state and the drive turn.
_EXPLICIT_STEPS, _MAGNUS_STEPS, _CONSTANT_MAGNUS_STEPS = 5.0, 3.0, 0.6


def adaptive_plan(request: Request, rival: Plan | None = None) -> Plan:
    """Or the rival, if that is cheaper."""
    with nans_unwatched():
        samples = HostSamples.of(request)
        if request.settings.hermitian:
            samples.require_hermitian_or_lossy(request)
    plan = _cheaper_steps(request, samples)
    if rival is not None and not plan.seconds < rival.seconds:
        return rival
    try:
        require_affordable(0, 2 * output_bytes(request) + 32 * state_bytes(request.v), request.v)
    except Unsuited as reason:
        raise ValueError(str(reason)) from None
    return plan


def _cheaper_steps(request: Request, samples: HostSamples) -> AdaptivePlan:
    """Its seconds are NaN where too little is known."""
    settings, mass = request.settings, request.mass
    terms = samples.matrices[:1] if isinstance(request.H, Function) else samples.matrices
    solved = _layout_for_solves(request, terms)
    product, solve = _product_seconds(request, terms), _solve_seconds(request, terms, solved)
    explicit_rate, magnus_rate = _steps_per_time(request, samples)
    explicit_step, magnus_step = _PRODUCTS_PER_STEP * product, _SOLVES_PER_STEP * solve

    if settings.method != "auto":
        is_explicit = settings.method == "explicit"
    elif mass is not None or solved == "own":
        is_explicit = False  # each product would need a solve too, or the user has given one
    elif solved == "products":
        is_explicit = True  # iterative solves take more products than explicit steps do
    elif not samples.is_stored[0]:
        is_explicit = solved == "dense" or len(request.v) <= costs.LARGEST_FUSED_MATRIX
    else:
        is_explicit = explicit_rate * explicit_step <= magnus_rate * magnus_step

    span = request.timeline.span if samples.is_stored.all() and mass is None else math.nan
    if not is_explicit:
        return AdaptivePlan("magnus", span * magnus_rate * magnus_step, magnus_step, solved, solved, samples.loss())
    require_products(terms)
    is_fused = len(request.v) <= costs.LARGEST_FUSED_MATRIX and all(isinstance(term, Matrix) for term in terms)
    layout: Layout = "dense" if is_fused else "products"
    mass_layout = (
        layout if mass is None else cheapest_layout([mass], costs.MASS_SOLVE_PRODUCTS, request.purpose.may_call_back)
    )
    return AdaptivePlan("explicit", span * explicit_rate * explicit_step, explicit_step, layout, mass_layout, 0.0)


def _layout_for_solves(request: Request, terms: list[Kind]) -> Layout:
    (first, *_), mass = terms, request.mass
    if request.generator.is_constant and mass is None and isinstance(first, MatrixFree) and first.solver is not None:
        return "own"
    matrices = terms if mass is None else [*terms, mass]
    keep_dense = isinstance(request.H, Function)
    return cheapest_layout(matrices, costs.ITERATIVE_SOLVE_PRODUCTS, request.purpose.may_call_back, keep_dense)


def _product_seconds(request: Request, terms: list[Kind]) -> float:
    columns, stage = request.block.shape[1], costs.EXPLICIT_STAGE.of(request.v.size)
    if not all(term.has_product for term in terms):
        return math.inf
    if len(request.v) <= costs.LARGEST_FUSED_MATRIX:
        return stage + costs.COMPLEX_DENSE_PRODUCT.per_unit * len(request.v) ** 2 * (len(terms) + columns)
    return stage + sum((sparsified(term) if is_known(term) else term).product_cost(columns) for term in terms)


def _solve_seconds(request: Request, terms: list[Kind], layout: Layout) -> float:
    columns, overhead = request.block.shape[1], costs.MAGNUS_SOLVE.of(request.v.size)
    if layout == "products":
        return costs.ITERATIVE_SOLVE_PRODUCTS * _product_seconds(request, terms)
    if layout == "tridiagonal":
        return overhead + costs.SIDE_BY_SIDE_SOLVE_PER_ENTRY * request.v.size
    H = (
        terms[0]
        if layout == "own"
        else weighted_sum(laid_out(terms, layout), np.ones(len(terms), request.settings.dtype))
    )
    cost = H.solve_cost(columns)
    assert cost is not None
    return overhead + cost.once + costs.HOST_CALL * isinstance(H, Sparse)


def _steps_per_time(request: Request, samples: HostSamples) -> tuple[float, float]:
    """Explicit ones, and Magnus steps."""
    width, v, accuracy = samples.width(), request.block, 1e-8 / request.settings.tol
    if is_known(v) and samples.is_stored.any():
        spread = max(samples.spread(np.asarray(v)[:, column]) for column in {0, v.shape[1] - 1})
    else:
        spread = width / costs.GUESSED_STIFFNESS
    turning = spread + samples.frequency()
    explicit = max(width / _STABLE_STEP, _EXPLICIT_STEPS * turning * accuracy ** (1 / 7))
    magnus = turning * (
        _CONSTANT_MAGNUS_STEPS if request.generator.is_constant else _MAGNUS_STEPS * accuracy ** (1 / 6)
    )
    # A step ends at each output, or where there are many, at each node of their interpolation.
    timeline = request.timeline
    stops = min(timeline.times.size, FEWEST_TIMES) / timeline.span if timeline.is_known else 0
    return max(explicit, stops), max(magnus, stops)
