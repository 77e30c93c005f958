"""Keywords such as `alpha=` and `quantile=`, as shorthand for a family and a prior."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jbridge._src.core.family import Family
from jbridge._src.core.parametric import require_complete
from jbridge._src.core.part import UnsuitableError, fields_of, require_part
from jbridge._src.core.prior import Prior, blocks_of
from jbridge._src.errors import checks
from jbridge._src.families.catalogue import FAMILIES, VARIANTS
from jbridge._src.priors.blockwise import Blockwise
from jbridge._src.priors.bridge import Bridge
from jbridge._src.priors.catalogue import PRIORS
from jbridge._src.priors.empty import Empty
from jbridge._src.priors.penalty import Penalty

# The field that each keyword sets.
_PRIOR_FIELDS: dict[type, dict[str, str]] = {
    Bridge: {"alpha": "alpha", "nu": "nu", "tau": "tau"},
    Penalty: {"penalty": "function", "tau": "tau"},
}
PRIOR_KEYWORDS = ("prior", "alpha", "nu", "tau", "penalty")


def given(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in keywords.items() if x is not None}


def read_prior(prior: Any = None, **keywords: Any) -> Prior:
    keywords = given(keywords)
    if prior is not None:
        if keywords:
            names = " and ".join(f"{name}=" for name in keywords)
            raise ValueError(f"Give prior= or {names}, not both: prior= holds the whole prior.")
        if isinstance(prior, Mapping):
            prior = Blockwise.from_dict(prior)
        for block in blocks_of(require_part("prior", prior, Prior)):
            _require_sound(block.prior)
        return prior
    if "penalty" not in keywords:
        return Bridge(**keywords)
    if keywords.keys() & {"alpha", "nu"}:
        raise ValueError("penalty replaces the bridge prior, so give tau, and not alpha or nu.")
    return Penalty(keywords["penalty"], keywords.get("tau"))


def read_family(family: Any, keywords: dict[str, Any]) -> tuple[Family, dict[str, Any]]:
    """The family with its fields set from `keywords`; and the rest, which are its rows'."""
    keywords = given(keywords)
    if isinstance(family, str):
        if family == "binomial":
            raise ValueError('That family is called "logistic" here, and takes trials=.')
        checks.require_choice("family", family, FAMILIES)
        cls, name, fields = FAMILIES[family], family, {}
    else:
        family = require_part("family", family, Family)
        cls, name, fields = type(family), family.name, given(fields_of(family))
    if cls in VARIANTS and keywords.keys() & {*VARIANTS[cls].row_keywords} - {*cls.row_keywords}:
        cls = VARIANTS[cls]
        family = family if isinstance(family, str) else cls()
    for keyword in keywords:
        require_applies(keyword, name, _keywords_of(cls))
        if keyword in fields:
            raise ValueError(f"{keyword}= is given twice: by itself, and in family={family!r}.")
    fields |= {x: value for x, value in keywords.items() if x not in cls.row_keywords}
    for field in dataclasses.fields(cls):
        is_required = field.default is field.default_factory is dataclasses.MISSING
        if is_required and field.name not in fields and isinstance(family, str):
            raise ValueError(f'family="{name}" needs {field.name}=.')
    result = cls(**fields) if isinstance(family, str) else family.replace(**fields)
    _require_sound(result)
    return result, {x: value for x, value in keywords.items() if x in cls.row_keywords}


def _require_sound(part: Family | Prior) -> None:
    known = *FAMILIES.values(), *PRIORS.values()
    parent = next((cls for cls in type(part).__mro__ if cls in known), type(part))
    for method in ("log_likelihood", "log_density", "log_prior", "parameters"):
        if getattr(type(part), method, None) is not getattr(parent, method, None):
            raise UnsuitableError(
                f"{type(part).__name__} changes {method}(), but inherits updates that are "
                f"exact only for {parent.__name__}'s. Subclass jbridge.Family or Prior instead."
            )
    require_complete(part)


def require_applies(keyword: str, family: str, own: Any) -> None:
    if keyword in own:
        return
    if any(keyword in _keywords_of(cls) for cls in FAMILIES.values()):
        raise UnsuitableError(f'{keyword} does not apply to family="{family}".')
    if keyword in fields_of(Bridge()):
        raise UnsuitableError(f"{keyword} goes in the prior: prior=priors.Bridge({keyword}=...).")
    raise UnsuitableError(
        f'Unknown keyword {keyword!r}. Besides those in the docstring, family="{family}" takes '
        f"{', '.join(own) or 'none'} here."
    )


def prior_keywords(prior: Prior) -> dict[str, Any]:
    """The inverse of `from_prior_keywords`."""
    if isinstance(prior, Empty):
        return {}
    if isinstance(prior, Blockwise):
        return {"prior": prior.as_dict()}
    fields = _PRIOR_FIELDS.get(type(prior), {})
    if not fields or not given(fields_of(prior)).keys() <= set(fields.values()):
        return {"prior": prior}
    return given({name: getattr(prior, x) for name, x in fields.items()})


def from_prior_keywords(keywords: dict[str, Any]) -> Prior:
    """A run's own, which has none only if it shrank nothing."""
    return read_prior(**keywords) if keywords else Empty()


def family_keywords(family: Family) -> tuple[dict[str, Any], dict[str, Any]]:
    """A built-in family's fields: its parameters' priors or values, and its other settings."""
    fields = given(fields_of(family)) if type(family) in FAMILIES.values() else {}
    priors = {x.name: fields.pop(x.name) for x in family.parameters() if x.name in fields}
    return priors, fields


def _keywords_of(cls: Any) -> list[str]:
    return [*(field.name for field in dataclasses.fields(cls)), *cls.row_keywords]
