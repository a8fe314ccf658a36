"""Find the facts of a request: at once those that cost nothing, and others when the choice asks for them."""

import math
from dataclasses import replace

import numpy as np

from ..inputs.hermitian import shows_loss
from ..operators.band import Band
from ..operators.dense import Dense
from ..operators.kind import Kind, Matrix
from ..operators.sparse import Sparse
from ..operators.spectrum import mean_and_spread, spectrum_of
from ..operators.structure import Structure
from ..runtime import costs
from ..runtime.devices import device_of, memory_limit
from ..runtime.meshes import gathered, placement, running_now
from ..runtime.tracing import is_traced, namespace, nans_unwatched
from ..shifted.choice import cheapest_solver, solve_cost
from ..shifted.real_skew import is_real_skew
from ..shifted.resolvent import Reuse
from .adaptive.host_samples import HostSamples
from .choice import choose
from .constant.search import mixed
from .facts import Energies, Facts, Look, Question
from .observers import States
from .plan import Plan
from .request import Request, why_no_loss
from .times import Stops


def planned(request: Request) -> Plan:
    facts = facts_of(request)
    while isinstance(offer := choose(facts), Question):
        with nans_unwatched():
            facts = _answered(request, facts, offer)
    return offer


def facts_of(request: Request) -> Facts:
    timeline, generator = request.timeline, request.generator
    facts = Facts(
        request.settings,
        request.purpose,
        request.machine,
        size=len(request.v),
        columns=request.v.size // len(request.v),
        time_count=timeline.times.size,
        stops=Stops.of(timeline) if timeline.is_known else None,
        break_count=timeline.breaks.size,
        keeps_states=isinstance(request.observer, States),
        knows_state=not is_traced(request.v),
        is_constant=isinstance(request.H, Kind),
        is_held=bool(generator.orders) and set(generator.orders) == {0},
        is_general=request.is_general,
        knows_H=not is_traced(request.H, request.mass),
        has_product=generator.has_product,
        has_mass=request.mass is not None,
        state_bytes=request.state_bytes,
        memory_limit=memory_limit(device_of(request.v)),
    )
    if not isinstance(request.H, Kind):
        return facts
    H, knows_entries = request.constant, isinstance(request.H, Matrix) and not is_traced(request.H)
    has_real_entries_beside = isinstance(request.H, Sparse) and request.H.values.dtype.kind != "c"
    cannot_lose = not facts.is_general and (knows_entries or H.is_real or request.H.is_hermitian_by_type)
    if facts.is_general and facts.knows_H and isinstance(H, Matrix) and H.size > costs.LARGEST_FUSED_MATRIX:
        facts = replace(facts, norm=float(abs(H.host_matrix()).sum(axis=0).max()))
    return replace(
        facts,
        is_stored=isinstance(request.H, Matrix),
        is_dense=isinstance(request.H, Dense),
        is_real=H.is_real,
        cannot_lose=cannot_lose,
        has_loss_by_type=not cannot_lose and (isinstance(request.H, Band) or has_real_entries_beside),
        product_seconds=(_product_seconds(request, 1), _product_seconds(request, facts.columns)),
        loose_bounds=H.gershgorin_bounds() if facts.knows_H and not facts.is_general else None,
    )


def _product_seconds(request: Request, columns: int) -> float:
    """With M⁻¹H."""
    H, mass = request.constant.without_mass, request.mass
    if not H.has_product:
        return math.inf
    seconds = request.machine.seconds(H.product_cost(columns), kernels=1)
    if mass is None:
        return seconds
    structure = Structure.of_mass(request.machine, mass)
    solver = cheapest_solver(structure, Reuse.OFTEN, request.purpose.may_call_back)
    cost = solve_cost(solver, structure, columns)
    return seconds + cost.each(1) + (costs.HOST_CALL if solver.calls_back else cost.factor)


def _answered(request: Request, facts: Facts, question: Question) -> Facts:
    if question.look is Look.DRIVE:
        samples = HostSamples.of(request)
        if request.settings.hermitian:
            samples.require_hermitian_or_lossy(request)
        return replace(facts, drive=samples.drive(request))
    with running_now(request) as (request,):
        if request.unsharded_H is not None:
            request = replace(request, H=request.unsharded_H)
        return _with_tight_bounds(request, facts) if question.look is Look.SPECTRUM else _with_solves(request, facts)


def _with_solves(request: Request, facts: Facts) -> Facts:
    facts = replace(
        facts, structure=Structure.of_constant(request.machine, request.constant.without_mass, request.mass)
    )
    if not facts.knows_state or not facts.knows_H or facts.is_general or facts.stops is None:
        return facts
    energies = _energies(request) if facts.settings.spectrum is None else None
    return replace(facts, energies=energies, is_real_skew=bool(is_real_skew(request.constant, request.v)))


def _for_lanczos(request: Request) -> Kind:
    return request.constant if request.constant.host_matrices() is not None else request.constant_for_products


def _with_tight_bounds(request: Request, facts: Facts) -> Facts:
    spectrum = spectrum_of(_for_lanczos(request), facts.dtype, placement(request.v))
    if shows_loss(spectrum, why_no_loss(request.timeline, request.settings)):  # a matrix-free H shows that only now
        return replace(facts, is_general=True, cannot_lose=False)
    low, high = spectrum.bounds
    if facts.loose_bounds is not None:
        low, high = max(low, facts.loose_bounds[0]), min(high, facts.loose_bounds[1])
    return replace(facts, tight_bounds=(low, high), cannot_lose=True)


def _energies(request: Request) -> Energies:
    v = request.block
    largest = gathered(namespace(v).abs(v).max(axis=0))
    column = mixed(v / np.where(largest > 0, largest, 1).astype(v.dtype)[None])
    return Energies(*mean_and_spread(_for_lanczos(request), column))
