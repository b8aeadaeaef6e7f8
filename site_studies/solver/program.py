"""A linear or mixed-integer program, built up column by column and handed to HiGHS."""

import math
from array import array
from collections.abc import Hashable

import highspy
import numpy as np

from aggregator_service.errors import InputError

MAX_COLUMNS = 4_000_000


class TooLargeError(InputError):
    pass


class Program:
    """Rows are named by any hashable key, and must be declared before a column uses them."""

    def __init__(self) -> None:
        self.costs, self.uppers = array("d"), array("d")
        self._whole: list[bool] = []
        self._rows: dict[Hashable, int] = {}
        self._row_lowers, self._row_uppers = array("d"), array("d")
        self._starts, self._indices, self._values = array("i", [0]), array("i"), array("d")

    def row(self, key: Hashable, lower: float = -math.inf, upper: float = math.inf) -> int:
        """Declare a row, and return its index. Declaring it again changes nothing."""
        if key not in self._rows:
            self._rows[key] = len(self._rows)
            self._row_lowers.append(lower)
            self._row_uppers.append(upper)
        return self._rows[key]

    def column(self, cost: float, upper: float, entries: dict[int, float], *, whole: bool = False) -> int:
        if len(self.costs) >= MAX_COLUMNS:
            raise TooLargeError(f"the scenario needs more than the limit of {MAX_COLUMNS:,} variables")
        self.costs.append(cost)
        self.uppers.append(upper)
        self._whole.append(whole)
        self._indices.extend(entries)
        self._values.extend(entries.values())
        self._starts.append(len(self._indices))
        return len(self.costs) - 1

    def solver(self) -> highspy.Highs:
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = len(self.costs), len(self._rows)
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = np.array(self.costs), [0.0] * lp.num_col_, list(self.uppers)
        lp.row_lower_, lp.row_upper_ = list(self._row_lowers), list(self._row_uppers)
        matrix = lp.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = list(self._starts), list(self._indices), list(self._values)
        if any(self._whole):
            kinds = highspy.HighsVarType
            lp.integrality_ = [kinds.kInteger if whole else kinds.kContinuous for whole in self._whole]
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.passModel(lp)
        return highs
