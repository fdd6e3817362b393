"""The elimination tree, its supernodes and their row structure."""

from .jit import Indices, Offsets, kernel, shift


@kernel
def column_counts(
    n: int, start: Offsets, later: Indices, earlier_start: Offsets, earlier: Indices,
    parent: Indices, count: Indices, work: Indices,
) -> None:  # fmt: skip
    """Elimination tree (a root's parent is n) and entries per column of L, in near-linear time.

    The counts follow Gilbert, Ng and Peyton (1994): each row of L is a subtree, which adds one at
    its nodes in A and takes one off where two successive ones meet. `work` has 4 (n + 1) entries.
    """
    ancestor, size = work, shift(work, n + 1)
    postorder, previous = shift(work, 2 * n + 2), shift(work, 3 * n + 3)
    for j in range(n):
        parent[j] = ancestor[j] = n
        size[j] = 1
        for q in range(earlier_start[j], earlier_start[j + 1]):
            i = earlier[q]
            while i < j:
                above = ancestor[i]
                ancestor[i] = j
                if above == n:
                    parent[i] = j
                    size[j] += size[i]
                i = above

    end = ancestor
    end[n] = n
    for j in range(n - 1, -1, -1):
        end[j] = end[parent[j]] - 1
        postorder[end[j]] = j
        end[parent[j]] -= size[j]

    for j in range(n + 1):
        ancestor[j] = j
        previous[j] = -1
        count[j] = 0
    for k in range(n):
        j = postorder[k]
        if previous[j] < 0:
            count[j] += 1
        for q in range(start[j], start[j + 1]):
            row = later[q]
            count[j] += 1
            i = previous[row]
            previous[row] = j
            if i >= 0:
                while ancestor[i] != i:
                    ancestor[i] = ancestor[ancestor[i]]
                    i = ancestor[i]
                count[i] -= 1
        ancestor[j] = parent[j]
        count[parent[j]] += count[j] - 1


@kernel
def group_columns(
    n: int, parent: Indices, count: Indices, negative: Indices, top: Indices, work: Offsets
) -> None:
    """Merge columns of one sign into supernodes; top[j] is the last column of j's supernode.

    A child joins its parent when few zeros are stored for it. `work` has 4 (n + 1) entries.
    """
    width, zeros = work, shift(work, n + 1)
    first_child, sibling = shift(work, 2 * n + 2), shift(work, 3 * n + 3)
    for j in range(n + 1):
        first_child[j] = -1
    for j in range(n):
        width[j], zeros[j], top[j] = 1, 0, j
        child = first_child[j]
        while child >= 0:
            w = width[j] + width[child]
            padding = zeros[j] + zeros[child] + width[child] * (width[j] + count[j] - count[child])
            stored = w * (count[j] - 1) + w * (w + 1) // 2
            share = 0.5 if w <= 4 else 0.3 if w <= 16 else 0.1 if w <= 48 else 0.04
            if negative[child] == negative[j] and padding <= share * stored:
                width[j], zeros[j], top[child] = w, padding, j
            child = sibling[child]
        # The longest column is the best partner, so it stays at the head of the list.
        child = first_child[parent[j]]
        if child >= 0 and count[child] > count[j]:
            sibling[j] = sibling[child]
            sibling[child] = j
        else:
            sibling[j] = child
            first_child[parent[j]] = j
    for j in range(n - 1, -1, -1):
        top[j] = top[top[j]]


@kernel
def schedule(
    count: int, parent: Indices, height: Offsets, rank: Indices, front: Offsets, work: Offsets
) -> int:
    """Postorder the supernodes and place their fronts in one workspace, whose size is returned.

    A front lives from the end of its first child to its own end. The largest subtree goes first,
    so that few are alive at once, and parent and child use different stacks, so that they never
    overlap. `work` has 6 (count + 1) zeros.
    """
    size, heaviest = work, shift(work, count + 1)
    end, side = shift(work, 2 * count + 2), shift(work, 3 * count + 3)
    own_top, other_top = shift(work, 4 * count + 4), shift(work, 5 * count + 5)
    for s in range(count):
        size[s] += 1
        p = parent[s]
        if size[p] == 0 or size[s] > size[heaviest[p]]:
            heaviest[p] = s
        size[p] += size[s]
    end[count] = count
    peak, other_peak = 0, 0
    for s in range(count - 1, -1, -1):
        p = parent[s]
        side[s], own_top[s], other_top[s] = 1 - side[p], other_top[p], own_top[p]
        if p < count and heaviest[p] == s:
            rank[s] = rank[p] - size[p] + size[s]
        else:
            rank[s] = end[p] - 1
            end[p] -= size[s]
            if p < count:
                other_top[s] += height[p] * height[p]
        end[s] = rank[s]
        reach = own_top[s] + height[s] * height[s]
        if side[s] == 0 and reach > peak:
            peak = reach
        if side[s] == 1 and reach > other_peak:
            other_peak = reach
    for s in range(count):
        front[s] = own_top[s] + side[s] * peak
    return peak + other_peak


@kernel
def row_structure(
    n: int, count: int, start: Offsets, columns: Indices, owner: Indices, first: Indices,
    parent: Indices, row_start: Offsets, rows: Indices, in_parent: Indices, place: Offsets,
    filled: Offsets,
) -> None:  # fmt: skip
    """List each supernode's rows, where they lie in its parent, and where A's entries lie in it.

    (start, columns) is the lower triangle by rows.
    """
    for s in range(count):
        filled[s] = row_start[s]
        for i in range(first[s], first[s + 1]):
            rows[filled[s]] = i
            filled[s] += 1
    for i in range(n):
        home = owner[i]
        for q in range(start[i], start[i + 1]):
            origin = s = owner[columns[q]]
            while s != home and rows[filled[s] - 1] != i:
                p = parent[s]
                if p == home:
                    in_parent[filled[s]] = i - first[p]
                else:
                    in_parent[filled[s]] = filled[p] - row_start[p] - (rows[filled[p] - 1] == i)
                rows[filled[s]] = i
                filled[s] += 1
                s = p
            row = i - first[home] if origin == home else filled[origin] - 1 - row_start[origin]
            height = row_start[origin + 1] - row_start[origin]
            place[q] = (columns[q] - first[origin]) * height + row


@kernel
def group_by(n: int, size: int, keys: Indices, start: Offsets, order: Indices) -> None:
    """Stable counting sort of `size` keys below n. `start` has n + 2 zeros."""
    for q in range(size):
        start[keys[q] + 2] += 1
    for i in range(n):
        start[i + 2] += start[i + 1]
    for q in range(size):
        order[start[keys[q] + 1]] = q
        start[keys[q] + 1] += 1
