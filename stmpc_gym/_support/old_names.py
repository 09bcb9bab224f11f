"""Names that earlier releases used. Programs and pickles that hold them keep working; new code needs none."""

from functools import cached_property
from typing import Any

SCENARIO_ATTRIBUTES = {"_start": "first_waits", "_kinds": "kinds"}  # in pickles


class OldPolicyNames:
    """`_choose` is now `choose`, and `_layout` is `layout`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for defined, alias in (("_choose", "choose"), ("choose", "_choose")):
            if defined in vars(cls) and alias not in vars(cls):
                setattr(cls, alias, vars(cls)[defined])

    @cached_property
    def _layout(self) -> Any:
        return vars(self)["layout"]


class OldAdvantageNames:
    """`stake` is now `scale`."""

    @cached_property
    def stake(self) -> float:
        """The same as `scale`."""
        return float(vars(self)["scale"])
