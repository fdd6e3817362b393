"""Which impacts are wanted: of which causes, on which scale, and at which values of columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_slm.analysis.impacts.channels import Channels, channels_of, reported
from pymc_slm.analysis.impacts.contrasts import Contrast, Factor
from pymc_slm.analysis.impacts.response import ImpactLink
from pymc_slm.analysis.impacts.scales import Scale, scale_of
from pymc_slm.analysis.impacts.varying import Slopes
from pymc_slm.analysis.joint import Joint, Regression
from pymc_slm.analysis.joint.dynamics import long_run
from pymc_slm.common import warn
from pymc_slm.model.changes.causes import Causes, each_regressor, times
from pymc_slm.model.changes.columns import covariate_columns, of_column
from pymc_slm.model.changes.settings import everywhere, settings, uncertain_columns, with_columns
from pymc_slm.model.changes.switches import Switch, switches_among
from pymc_slm.model.design import Design

LONG = "long_"
type Names = str | Sequence[str] | None


class ImpactRequest(NamedTuple):
    """Without a `link`, the impacts are linear in the predictor."""

    regression: Regression
    channels: Channels
    link: ImpactLink | None = None
    long_run: Regression | None = None
    # By their position, the terms that are contrasts under the link, each with its level.
    levels: Mapping[int, tuple[Factor, int]] = {}

    @classmethod
    def of(
        cls,
        joint: Joint,
        channels: Channels,
        scale: Scale | None = None,
        switches: Sequence[Switch] = (),
    ) -> "ImpactRequest":
        design, later = joint.design, None
        scale = scale or scale_of(design, "response")
        if design.dynamic is not None and scale.family is not None:
            warn("Long-run impacts are left out, because on this scale they depend on the path.")
        elif design.dynamic is not None and (later := long_run(joint)) is None:
            warn(
                "Long-run impacts are left out, because the process is explosive in some draws. "
                "The default priors of rho_time and rho_space_time keep it stable."
            )
        if scale.family is None:
            return cls(joint.regression, channels, None, later)
        places = {term: at for at, term in enumerate(channels.terms)}
        levels: dict[int, tuple[Factor, int]] = {}
        for switch in (each for each in switches if each.levels.keys() & places.keys()):
            factor = Factor(joint, switch)
            levels |= {places[n]: (factor, k) for k, n in enumerate(switch.levels) if n in places}
        return cls(joint.regression, channels, ImpactLink(joint, channels, scale), later, levels)

    @property
    def varying(self) -> dict[int, Slopes]:
        """By their position, the terms whose derivatives are found draw by draw."""
        own, long = self.channels, self.regression is self.long_run
        names = {each.term for part in (own.varying, own.zeros, own.variances) for each in part}
        return {
            position: Slopes(self.regression, self.channels, self.link, term, long)
            for position, term in enumerate(self.channels.terms)
            if term in names and position not in self.levels
        }

    @property
    def contrasts(self) -> dict[int, Contrast]:
        link = self.link
        return {at: Contrast(*own, link) for at, own in self.levels.items() if link is not None}

    @property
    def drawwise(self) -> dict[int, Slopes | Contrast]:
        return {**self.varying, **self.contrasts}

    @property
    def categories(self) -> dict[object, "ImpactRequest"]:
        """A request for each category of an ordinal response, or else for None alone."""
        links = {} if self.link is None else self.link.by_category()
        return {
            level: self._replace(channels=self.channels.labelled(f"[y={level}]"), link=link)
            for level, link in links.items()
        } or {None: self}

    @property
    def horizons(self) -> dict[str, "ImpactRequest"]:
        """By the prefix of its impacts' names, a request for each."""
        if self.long_run is None:
            return {"": self}
        return {"": self, LONG: self._replace(regression=self.long_run)}


class Asked(NamedTuple):
    """The arguments of `impacts` that say what they are of."""

    wrt: Names = None
    terms: Names = None
    merge: bool = True
    scale: str = "response"
    at: Mapping[str, object] | None = None
    contrasts: bool = True
    part: str | None = None

    @property
    def is_by_column(self) -> bool:
        return self.wrt is not None or self.at is not None or self.scale == "elasticity"

    def requests(self, joint: Joint) -> Iterator[tuple[str, ImpactRequest]]:
        """One for each combination of `at`, after its label."""
        design = joint.design
        scale = scale_of(design, self.scale, self.part)
        for label, cells in ({"": {}} if self.at is None else settings(design, self.at)).items():
            held = everywhere(design, cells)
            here = Joint(joint.result, with_columns(design, held)) if held else joint
            causes, switches = self._causes(scale.seen(design), held, scale)
            channels = some(channels_of(here, causes))
            request = ImpactRequest.of(here, channels, scale, switches if self.contrasts else ())
            yield label, request._replace(channels=channels.labelled(label))

    def _causes(self, design: Design, held: dict, scale: Scale) -> tuple[Causes, list[Switch]]:
        if self.is_by_column:
            causes, switches = self._of_columns(design, held, scale)
        else:
            causes = reported(design) if self.merge else each_regressor(design)
            switches = switches_among(design, causes) if scale.family else []
        if self.terms is not None:
            names = list(causes)
            causes = {names[i]: causes[names[i]] for i in positions(self.terms, names)}
        return causes, switches

    def _of_columns(self, design: Design, held: dict, scale: Scale) -> tuple[Causes, list[Switch]]:
        causes: Causes = {}
        switches, per_log = [], self.scale == "elasticity"
        for column in covariate_columns(design) if self.wrt is None else listed(self.wrt):
            try:
                own, switch = of_column(design, column, held, self.contrasts, per_log)
                if switch is None and per_log:
                    own = {column: _rounded(design, column, own[column])}
            except ValueError as error:
                if self.wrt is not None:
                    raise
                if self.terms is None or column in listed(self.terms):
                    warn(f"{column!r} is left out. {error}")
                continue
            causes |= {name: times(moved, scale.unit) for name, moved in own.items()}
            switches += [] if switch is None else [switch]
        return causes, switches


def _rounded(design: Design, column: str, moved: dict) -> dict:
    """The slope of log(x) in log x is 1, but for the error of a difference."""
    for each, slope in moved.items():
        if isinstance(slope, np.ndarray) and np.ptp(slope) <= 1e-8 * abs(slope[0]):
            moved[each] = float(f"{slope.mean():.9g}")
        elif column in uncertain_columns(design):
            raise ValueError(
                f"The elasticity in {column!r} depends on its true values, which are modelled. "
                "Enter it as a log, or leave scale= out."
            )
    return moved


def some(channels: Channels) -> Channels:
    if not channels.terms:
        raise ValueError("There are no covariates, and an intercept has no impact.")
    return channels


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))


def positions(terms: Names, known: list[str]) -> list[int]:
    """Terms are matched whatever their spacing, as formulaic respells I(x**2)."""
    squeezed = ["".join(name.split()) for name in known]
    found = []
    for term in map(str, listed(terms)):
        if term not in known and squeezed.count("".join(term.split())) != 1:
            raise ValueError(
                f"{term!r} is not among the terms: {', '.join(known)}. For a column that enters "
                "through other terms use wrt=, and for one of a column's several terms merge=False."
            )
        found.append(known.index(term) if term in known else squeezed.index("".join(term.split())))
    return found
