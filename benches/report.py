"""The table of results."""

from dataclasses import dataclass

HEADER = "| Scenario | What | Measured | Target | Met |\n|---|---|---|---|---|"


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    target: str
    met: bool

    def markdown(self, scenario: str) -> str:
        return f"| `{scenario}` | {self.what} | {self.measured} | {self.target} | {'yes' if self.met else '**no**'} |"


def at_most(what: str, value: float, limit: float, unit: str, detail: str = "") -> Row:
    return Row(what, _figure(value, unit, detail), f"≤ {limit:g}{unit}", value <= limit)


def at_least(what: str, value: float, limit: float, unit: str, detail: str = "") -> Row:
    return Row(what, _figure(value, unit, detail), f"≥ {limit:g}{unit}", value >= limit)


def under(what: str, value: float, limit: float, unit: str, detail: str = "") -> Row:
    return Row(what, _figure(value, unit, detail), f"< {limit:g}{unit}", value < limit)


def _figure(value: float, unit: str, detail: str) -> str:
    digits = 0 if isinstance(value, int) else 3 if value < 2 else 2 if value < 10 else 1
    return f"{value:.{digits}f}{unit}" + (f" ({detail})" if detail else "")
