"""Money, counts and durations for people."""

import time


def dollars(amount: float) -> str:
    if 0 < amount < 0.0001:
        return "<$0.0001"
    return f"${amount:.4f}" if 0 < amount < 0.01 else f"${amount:,.2f}"


def count(number: int) -> str:
    """Such as 950, 12.3k or 1M."""
    short = float(f"{number:.3g}")
    for size, unit in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if short >= size:
            return f"{short / size:g}{unit}"
    return str(number)


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.0f}ms" if seconds < 0.9995 else f"{seconds:.1f}s"


def from_now(instant: float) -> str:
    """Such as "in 7 h" or "3 min ago"."""
    seconds = instant - time.time()
    units = ((86400, "days"), (3600, "h"), (60, "min"), (1, "s"))
    size, unit = next((pair for pair in units if abs(seconds) >= 2 * pair[0]), units[-1])
    span = f"{abs(seconds) / size:.0f} {unit}"
    return f"in {span}" if seconds > 0 else f"{span} ago"
