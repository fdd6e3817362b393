"""Hints for the fields of a hand-written model, from a quick fit at the hyperparameters' mode.

A hint only chooses the sampler's coordinates, so NUTS inherits none of that fit's errors.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_slm.common import Tensor
from pymc_slm.inference.inla import Options, Posterior, approximate
from pymc_slm.inference.lgm import Affine, Aggregated, Block, LatentModel, Point
from pymc_slm.inference.lgm.model import Latent
from pymc_slm.inference.reader import read_model
from pymc_slm.model.distributions.graphs import Interpreter, parents_of
from pymc_slm.model.distributions.meshed import Guide, Meshed
from pymc_slm.model.distributions.separable import Separable
from pymc_slm.model.distributions.variable import arguments_of
from pymc_slm.model.distributions.whitening import Whitening
from pymc_slm.numerics.fields import MeshField

# A mode with less of the posterior than this moves no interval.
_LEAST_MASS = 0.002

Hint = tuple[np.ndarray, np.ndarray]
# A predictor, and the slope and curvature of the log-likelihood in each of its elements.
Expansion = tuple[Affine, np.ndarray, np.ndarray]


def hinted_fields(model: pm.Model) -> dict[Any, Whitening]:
    """A new transform for the model's only latent field, if it lacks a hint and one is found.

    Where there are several fields the data may speak only of their sum, so they are left alone.
    """
    transforms = model.rvs_to_transforms
    fields = [rv for rv in model.free_RVs if isinstance(transforms[rv], Whitening)]
    if len(fields) != 1 or fields[0].ndim != 1 or fields[0].owner.op.hinted or _on_mesh(fields[0]):
        return {}
    try:
        hint = _hint(read_model(model), fields[0].name)
    except Exception:  # NUTS is the remedy whenever INLA fails, so it must not fail with it
        return {}
    if not (np.isfinite(hint).all() and hint[1].any()):
        return {}
    if isinstance(transforms[fields[0]], Separable):
        return {fields[0]: Separable(fields[0], hint)}
    return {fields[0]: Whitening(fields[0].owner.op, hint)}


def meshed_fields(model: pm.Model) -> dict[Any, Whitening]:
    """A new transform for each field on a mesh."""
    fields = [rv for rv in model.free_RVs if isinstance(model.rvs_to_transforms[rv], Whitening)]
    if not (fields := list(filter(_on_mesh, fields))):
        return {}
    try:
        latent = read_model(model)
        posterior = _at_mode(latent)
        guides = [_guide(model, latent, posterior, rv) for rv in fields]
    except Exception:  # as above
        owners = [rv.owner.op.field for rv in fields]
        guides = [
            Guide(f.typical, 1.0, sparse.csr_array((f.n, f.n)), np.zeros(f.n)) for f in owners
        ]
    return {rv: Meshed(rv.owner.op, guide) for rv, guide in zip(fields, guides, strict=True)}


def survey(model: pm.Model) -> Posterior | None:
    """A quick fit that finds every mode."""
    try:
        options = Options(draws=4, audited=False)
        return approximate(read_model(model), options, np.random.default_rng(0))
    except Exception:  # as above
        return None


def rival_modes(posterior: Posterior | None, rivals: list[str]) -> list[dict[str, float]]:
    """These parameters at the two heaviest modes, if there are two that matter."""
    if posterior is None or not set(rivals) <= set(posterior.rule.space.labels):
        return []
    theta = posterior.rule.space.natural(np.array([mode.t for mode in posterior.modes]))
    nodes, modes = (
        np.transpose([posterior.at_nodes(name, at) for name in rivals]) for at in (None, theta)
    )
    nearest = ((nodes[:, None] - modes) ** 2).sum(axis=2).argmin(axis=1)
    mass = np.bincount(nearest, posterior.rule.weights, len(modes))
    chosen = [k for k in np.argsort(-mass)[:2] if mass[k] > _LEAST_MASS]
    return [dict(zip(rivals, modes[k].tolist(), strict=True)) for k in chosen] * (len(chosen) == 2)


def _on_mesh(rv: Tensor) -> bool:
    field = getattr(op := rv.owner.op, "field", None)
    return (
        isinstance(field, MeshField) and field.sites is None and rv.ndim == 1 and not op.benchmark
    )


def _guide(model: pm.Model, latent: LatentModel, posterior: Posterior, rv: Tensor) -> Guide:
    arguments = arguments_of(rv)
    wanted = [arguments.shape[0], arguments.sigma, *arguments.hint]
    parents = parents_of(wanted, model.free_RVs)
    marginals = (posterior.marginals[parent.name] for parent in parents)
    values = [marginal.mean.reshape(shape) for marginal, shape in marginals]
    range_, sigma, *hint = Interpreter(parents, wanted)(*values)
    mean, slope, H = _quadratic(latent, posterior, rv.name)
    return Guide(float(range_), float(sigma), H, H @ mean + slope, hint)


def _at_mode(model: LatentModel) -> Posterior:
    options = Options(integration="mode", draws=4, threads=1, audited=False)
    return approximate(model, options, np.random.default_rng(0))


def _hint(model: LatentModel, name: str) -> Hint:
    mean, slope, H = _quadratic(model, _at_mode(model), name)
    information = H.diagonal()
    return mean + slope / np.where(information > 0, information, np.inf), information


def _quadratic(
    model: LatentModel, posterior: Posterior, name: str
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """A field's mean, and there the slope and minus the Hessian of the log-likelihood."""
    point = Point(posterior.rule.theta[:1])

    def means(block: Block) -> np.ndarray:
        return posterior.marginals[block.name][0].mean[None]

    (field,) = model.affine[name].blocks
    slope, H = np.zeros(field.size), sparse.csr_array((field.size, field.size))
    for predictor, first, curvature in _expansions(model, point, means):
        loading = sparse.csr_array((predictor.size, field.size))
        for (monomial, block), matrix in predictor.terms.items():
            if block is field:
                loading = loading + point.product(monomial)[0] * sparse.csr_array(matrix)
        # Flat or convex stretches of a likelihood would throw the guess far away.
        slope += loading.T @ np.clip(first, *np.outer([-3, 3], np.sqrt(curvature)))
        H = H + loading.T @ sparse.diags_array(curvature) @ loading
    return means(field)[0], slope, sparse.csr_array(H)


def _expansions(model: LatentModel, point: Point, means: Latent) -> Iterator[Expansion]:
    for sites in model.sites:
        likelihood = sites.likelihood(point)
        if sites.eta.blocks and likelihood.smooth and not sites.is_innovation:
            first, second, _ = likelihood.derivatives(sites.predictor(point, means)[0])
            own = sites.tangent(point, means) if isinstance(sites, Aggregated) else sites.eta
            yield own, first, np.maximum(-second, 0)
    for response in model.responses:
        factor = response.factor
        parts = [weight(point)[0] * matrix.diagonal() for weight, matrix in factor.structures]
        precision = np.sum(parts, axis=0)
        yield factor.residual, -precision * factor.residual.value(point, means)[0], precision
