"""Probability tables: a compact distribution for each action and state."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mpomdp_envs.compiled import Floats, Ints, Rng, Struct, kernel
from mpomdp_envs.compiled.structs import Longs
from mpomdp_envs.tabular.cells import NO_CELL, Cells, Pattern, latest, spans
from mpomdp_envs.tabular.limits import MAX_VALUES, FileError, check_size

_ALWAYS_ROUNDING = 1e-3 + 1e-12
_NEVER_ROUNDING = 0.025
_SCANNED_RUNS = 8


class Rows(Struct):
    """Pairs that a file treats alike share a row, and a row is runs of equally likely columns."""

    n_columns: int
    row_of: Ints  # by action * n_states + state
    first_run: Ints  # by row, and one past the last
    column: Ints  # by run: its first column, ascending within a row
    length: Ints
    chance: Floats  # of each of the run's columns, above 0
    below: Floats  # the total chance of the row's earlier runs


@kernel
def _last_at_most(values: Floats | Ints, low: int, high: int, target: float) -> int:
    """The last index in low .. high - 1 whose value is at most `target`, or else `low`."""
    while high - low > _SCANNED_RUNS:
        middle = (low + high) >> 1
        if values[middle] <= target:
            low = middle
        else:
            high = middle
    found = low
    for index in range(low + 1, high):  # Counting has no branch to mispredict.
        found += values[index] <= target
    return found


@kernel
def sample_column(rows: Rows, pair: int, rng: Rng) -> int:
    row, draw = rows.row_of[pair], rng.random()
    run = _last_at_most(rows.below, rows.first_run[row], rows.first_run[row + 1], draw)
    if rows.length[run] == 1:
        return rows.column[run]
    return rows.column[run] + rng.integers(rows.length[run])


@kernel
def column_chance(rows: Rows, pair: int, column: int) -> float:
    row = rows.row_of[pair]
    run = _last_at_most(rows.column, rows.first_run[row], rows.first_run[row + 1], column)
    return rows.chance[run] * (0 <= column - rows.column[run] < rows.length[run])


def count_nonzero(rows: Rows) -> int:
    return int(np.add.reduceat(rows.length, rows.first_run[:-1], dtype=np.int64)[rows.row_of].sum())


def as_matrix(rows: Rows) -> sparse.csr_array:
    """[action * n_states + state, column], with every run spelled out."""
    ends = np.append(0, np.cumsum(rows.length))[rows.first_run]
    content = (rows.chance.repeat(rows.length), spans(rows.column, rows.length), ends)
    return sparse.csr_array(content, shape=(len(ends) - 1, rows.n_columns))[rows.row_of]


def from_matrix(matrix: sparse.csr_array) -> Rows:
    """The inverse of `as_matrix`."""
    matrix = matrix.sorted_indices()
    row = np.arange(matrix.shape[0])
    owner = row.repeat(np.diff(matrix.indptr))
    return _pack(matrix.shape[1], row, owner, matrix.indices, np.ones_like(owner), matrix.data)


def is_rounded_one(chances: Floats, counts: Floats | Longs) -> bool:
    """Whether rounding explains why these chances, each taken `counts` times, do not sum to 1."""
    error = abs(chances @ counts - 1)
    if error <= _ALWAYS_ROUNDING or error > _NEVER_ROUNDING:
        return bool(error <= _ALWAYS_ROUNDING)
    decimals = next((d for d in range(2, 12) if np.array_equal(chances.round(d), chances)), 12)
    return bool(error < counts[chances > 0].sum() * 0.5 * 10.0**-decimals - 1e-12)


def resolve_rows(cells: Cells, describe: Callable[[int, int], str]) -> Rows:
    """Apply the overrides of a table [action, state, column], and check that each row sums to 1."""
    n_actions, n_states, n_columns = cells.shape
    pairs = (np.arange(n_actions)[:, None], np.arange(n_states)[None, :])
    fills = latest([pattern for pattern in cells.patterns if not pattern.strides[2]], pairs).ravel()
    listing = [pattern for pattern in cells.patterns if pattern.strides[2]]
    row_of, examples, last_cells = _share_rows(cells, listing, fills)
    action, state = np.divmod(examples, n_states)

    # A run begins at column 0, at each listed column, and after each listed column.
    keys = [np.arange(len(examples)) * n_columns]
    total = 0
    for pattern in listing:
        low, high, last = _cells_in_rows(pattern, action, state, n_columns)
        counts = (high - low) * (last > fills[examples])
        total += int(counts.sum())
        check_size("values in the distinct rows of one table", total, MAX_VALUES)
        listed = keys[0].repeat(counts) + pattern.keys[spans(low, counts)] % n_columns
        keys += [listed, listed + 1]
    bounds = np.sort(np.concatenate([*keys, [len(examples) * n_columns]]))
    bounds = bounds[np.diff(bounds, prepend=-1) > 0]
    row, column = np.divmod(bounds[:-1], n_columns)
    length = np.diff(bounds)
    chance = cells.values[latest(cells.patterns, (action[row], state[row], column))]

    totals = np.bincount(row, chance * length)
    suspects = np.flatnonzero(abs(totals - 1) > _ALWAYS_ROUNDING)
    for suspect in suspects[np.argsort(last_cells[suspects], kind="stable")]:
        runs = slice(*np.searchsorted(row, [suspect, suspect + 1]))
        if not is_rounded_one(chance[runs], length[runs]):
            subject = describe(int(action[suspect]), int(state[suspect]))
            if last_cells[suspect] == NO_CELL:
                raise FileError(f"the file ends without giving {subject}")
            line = int(cells.lines[last_cells[suspect]])
            raise FileError(f"{subject} sum to {totals[suspect]:.6g}, not 1", line)
    return _pack(n_columns, row_of, row, column, length, chance)


def _cells_in_rows(
    pattern: Pattern, action: Longs, state: Longs, n_columns: int
) -> tuple[Longs, Longs, Longs]:
    """For each pair: where its cells begin and end in the pattern, and the last of them."""
    origins = pattern.key((action, state))
    low, high = np.searchsorted(pattern.keys, [origins, origins + n_columns])
    firsts = np.flatnonzero(np.diff(pattern.keys // n_columns, prepend=-1))
    last = np.zeros(len(pattern.keys) + 1, np.int64)
    last[firsts] = np.maximum.reduceat(pattern.cells, firsts)
    return low, high, np.where(high > low, last[low], NO_CELL)


def _share_rows(cells: Cells, listing: list[Pattern], fills: Longs) -> tuple[Longs, Longs, Longs]:
    """Group pairs that the same cells apply to: each pair's row, each row's pair and last cell."""
    n_actions, n_states, n_columns = cells.shape
    action, state = np.divmod(np.arange(n_actions * n_states), n_states)
    last_cells = fills.copy()
    by_action, by_state = np.zeros((2, len(fills)), np.bool_)
    for pattern in listing:
        last = _cells_in_rows(pattern, action, state, n_columns)[2]
        by_action |= (last > fills) & bool(pattern.strides[0])
        by_state |= (last > fills) & bool(pattern.strides[1])
        np.maximum(last_cells, last, out=last_cells)
    kinds = (fills * (n_actions + 1) + by_action * (action + 1)) * (n_states + 1)
    kinds += by_state * (state + 1)
    _, examples, row_of = np.unique(kinds, return_index=True, return_inverse=True)
    return row_of, examples, last_cells[examples]


def _pack(
    n_columns: int, row_of: Longs, row: Longs, column: Longs, length: Longs, chance: Floats
) -> Rows:
    kept = chance > 0
    row, column, length, chance = row[kept], column[kept], length[kept], chance[kept]
    totals = np.bincount(row, chance * length)
    # Rows that are right to the last digits stay as they are, so that an export reads back equal.
    chance = chance / np.where(abs(totals - 1) < 1e-14, 1, totals)[row]
    first_run = np.searchsorted(row, np.arange(len(totals) + 1))
    # Each row's total is taken off at its end, or the running sum would grow and lose digits.
    mass = chance * length
    mass[first_run[1:] - 1] -= 1
    below = np.append(0, np.cumsum(mass)[:-1])
    return Rows(
        n_columns=n_columns,
        row_of=row_of,
        first_run=first_run,
        column=column,
        length=length,
        chance=chance,
        below=below - below[first_run[row]],
    )
