"""The responses of any model: one for a formula's, several if it is joined, and none by hand."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pymc as pm

from pymc_slm.model.building.copies import copy_with, note_copy
from pymc_slm.model.design.design import Design, FormulaModel
from pymc_slm.model.joining.join import joined
from pymc_slm.model.joining.writing import JoinedModel


class Member(NamedTuple):
    whole: pm.Model
    response: str | None  # if the whole is joined
    design: Design

    @property
    def prefix(self) -> str:
        return "" if self.response is None else f"{self.response}::"

    @property
    def model(self) -> FormulaModel:
        return self.whole if self.response is None else self.whole.view(self.response)

    @property
    def is_coupled(self) -> bool:
        """Whether its observations are a field whose innovations are correlated with others."""
        tie = None if self.response is None else self.whole.joining.innovations
        return tie is not None and self.response in tie.responses and self.design.sees_field

    def name(self, own: str) -> str:
        """What the whole calls one of its variables."""
        return own if self.response is None else self.whole.name_in(self.response, own)


def with_forms(model: pm.Model, changes: Sequence[tuple[Mapping[str, object], int]]) -> pm.Model:
    """`copy_with` each member's forms and parts."""
    members = members_of(model)
    copies = {m.response: copy_with(m.model, *own) for m, own in zip(members, changes, strict=True)}
    if None in copies:
        return copies[None]
    ties = model.joining.shared, model.joining.correlated, model.joining.priors
    copy = joined(copies, *ties, keeps_forms=any(forms for forms, _ in changes))  # type: ignore[arg-type]
    note_copy(members_of(copy)[0].design, members[0].design)
    return copy


def members_of(model: pm.Model) -> list[Member]:
    if isinstance(model, JoinedModel):
        return [Member(model, *pair) for pair in model.joining.designs.items()]
    return [Member(model, None, model.design)] if isinstance(model, FormulaModel) else []
