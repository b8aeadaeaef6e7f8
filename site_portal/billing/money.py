"""Amounts of money in a currency's smallest unit, and shares of an amount that add up exactly."""

from collections.abc import Sequence
from decimal import ROUND_HALF_UP, Decimal
from fractions import Fraction

# The currencies of ISO 4217 that do not have two decimals.
_DECIMALS = {
    **dict.fromkeys(("BIF", "CLP", "DJF", "GNF", "ISK", "JPY", "KMF", "KRW"), 0),
    **dict.fromkeys(("PYG", "RWF", "UGX", "VND", "VUV", "XAF", "XOF", "XPF"), 0),
    **dict.fromkeys(("BHD", "IQD", "JOD", "KWD", "LYD", "OMR", "TND"), 3),
}


def smallest_unit(currency: str) -> Decimal:
    return Decimal(1).scaleb(-_DECIMALS.get(currency, 2))


def rounded(amount: float, currency: str) -> Decimal:
    """Half a cent rounds away from zero, also where the float lies just below the half, as 1.005 does."""
    return Decimal(f"{amount:.9f}").quantize(smallest_unit(currency), ROUND_HALF_UP) + 0  # adding 0 turns -0 into 0


def split(amount: Decimal, weights: Sequence[float], currency: str) -> list[Decimal]:
    """Shares by the largest remainder: each is within a cent of its exact value. Some weight must be above 0."""
    unit, whole = smallest_unit(currency), sum(map(Fraction, weights))
    units = int(amount / unit)
    exact = [units * Fraction(weight) / whole for weight in weights]
    shares = [share // 1 for share in exact]
    for index in sorted(range(len(exact)), key=lambda index: shares[index] - exact[index])[: units - sum(shares)]:
        shares[index] += 1
    return [share * unit for share in shares]
