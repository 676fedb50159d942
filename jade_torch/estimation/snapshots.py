"""The sources of single snapshots that share a request."""

import torch
from torch import Tensor

from jade_torch.batching import choose, reuse_freed_memory
from jade_torch.estimation.assessing import revised
from jade_torch.estimation.gradients import depending_on
from jade_torch.estimation.request import Options, Request
from jade_torch.estimation.result import as_complex, computing
from jade_torch.estimation.rows import Rows, with_gaps
from jade_torch.estimation.screening.channels import check_identifies
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.normalise import normalise
from jade_torch.model.sources import Observation, Sources, on_device, padded, unusable
from jade_torch.model.status import Status
from jade_torch.tensors import gradient_free

# Snapshots times directions in one batch: enough to hide the cost of each operation.
BATCH_ENTRIES = {"cpu": 600_000, "cuda": 12_000_000}


def slots_for_snapshots(options: Options, array: Array, _: Rows) -> int:
    """Return K if one snapshot can identify so many sources, or else the slots of a count."""
    if options.num_sources is None:
        return array.sky.identifiable(1, options.rule.max_sources)
    return check_num_sources(options.num_sources, array)


def snapshots_at_once(request: Request) -> int:
    """Return the size of a batch, which keeps the method's working memory within a bound."""
    entries = BATCH_ENTRIES.get(request.options.device.type, 2**20)
    return max(entries // request.method.directions, 1)


def solve_snapshots(request: Request, rows: Rows, slots: int) -> Sources:
    """Find up to `slots` sources in each snapshot. An unusable one gets a status."""
    options, method, live, _ = request
    array, K, mask = method.array, options.num_sources and slots, rows.mask
    y = request.snapshots(rows.values if mask is None else with_gaps(rows.values, mask))
    most = slots if live is None else check_identifies(array, 1, K, slots)
    frequency = None if rows.wavelength is None else array.wavelength / rows.wavelength
    observed = Observation(
        y[..., None],
        frequency=frequency if frequency is not None and (frequency != 1).any() else None,
        starts=None if rows.starts is None else array.sky.cosines(rows.starts[:, None]),
        noise=None if rows.noise is None else rows.noise.power,
        mask=mask if mask is None or live is None else mask[:, live],
        rule=options.rule,
    )
    if method.is_compiled and not options.differentiable:
        found = method.find(observed, K, most)
    else:
        with computing(y, method.differentiable or options.differentiable):
            found = _on_tensors(request, observed, K, most)
    return found if most == slots else padded(on_device(found, options.device), slots)


def _on_tensors(request: Request, observed: Observation, K: int | None, slots: int) -> Sources:
    method, device = request.method, request.options.device
    if len(observed.Y) > 16:
        reuse_freed_memory()
    starts, noise, mask = (
        None if part is None else torch.tensor(part, device=device)
        for part in (observed.starts, observed.noise, observed.mask)
    )
    y, scale, status = normalise(as_complex(observed.Y[..., 0], device), mask)
    if noise is not None:
        size = scale.detach()[:, 0].double()
        noise = noise / size / size
    observed = observed._replace(Y=y[..., None], starts=starts, noise=noise, mask=mask)

    def find(Y: Tensor) -> Sources:
        with torch.set_grad_enabled(method.differentiable and torch.is_grad_enabled()):
            found = method.find(observed._replace(Y=Y), K, slots)
            return on_device(found, device) if method.effort else found

    if y.requires_grad and method.ends_at_optimum:
        found = Sources(*gradient_free(find, observed.Y))
        found = depending_on(observed.Y, method, found, has_gaps=mask is not None)
    else:
        found = find(observed.Y)
    if method.solver is not None and method.solver.correction is not None:
        found = revised(method.solver, observed, found, K, method.effort is not None)
    found = found._replace(amplitude=found.amplitude * scale.detach())
    status = found.status.where(status == Status.OK, status)
    if mask is not None:
        status = status.where(method.array.sky.can_identify(K or 1, mask), Status.TOO_FEW_SENSORS)
    usable = (status <= Status.ITERATION_LIMIT) | (status == Status.NO_SOURCE)
    return choose(usable, found, unusable(status, slots))
