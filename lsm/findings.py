"""Reasons to distrust a result. Each has a stable code, which names its entry in the manual."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

UNCODED = "uncoded"  # Of a warning in a result that was saved before warnings had codes.


class Finding(str):
    """A warning's sentence, with its `code` and the `figures` behind it.

    The sentence may be reworded in any release, so programs should read the code.
    """

    code: str
    figures: Mapping[str, Any]

    def __new__(cls, code: str, sentence: str, /, **figures: Any) -> Self:
        finding = super().__new__(cls, sentence)
        # NumPy's numbers become Python's, which JSON takes.
        plain = {name: getattr(x, "item", lambda x=x: x)() for name, x in figures.items()}
        vars(finding).update(code=code, figures=MappingProxyType(plain))
        return finding

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A finding cannot be changed.")

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.code, str(self), dict(self.figures))

    @property
    def manual(self) -> str:
        """Its entry, from the project's folder."""
        return f"docs/warnings.md#{self.code}"

    def to_dict(self) -> dict[str, Any]:
        """As in `summary.json`."""
        about = {"code": self.code, "message": str(self), "figures": dict(self.figures)}
        return about | {"manual": self.manual}


def _restored(code: str, sentence: str, figures: Mapping[str, Any]) -> Finding:
    return Finding(code, sentence, **figures)


def as_findings(warnings: Iterable[str]) -> tuple[Finding, ...]:
    return tuple(each if isinstance(each, Finding) else Finding(UNCODED, each) for each in warnings)
