"""Approximate minimum degree ordering (Amestoy, Davis and Duff 1996).

An eliminated node becomes an *element*: the list of the variables that it joined into a clique.
A variable's list holds its elements, then its remaining neighbours. Variables with equal lists
are merged into one, whose weight counts them.
"""

from .jit import Indices, Offsets, helper, kernel, shift


@helper
def _link(node: int, degree: int, head: Indices, after: Indices, before: Indices) -> None:
    after[node] = head[degree]
    before[node] = -1
    if head[degree] >= 0:
        before[head[degree]] = node
    head[degree] = node


@helper
def _unlink(node: int, degree: int, head: Indices, after: Indices, before: Indices) -> None:
    if after[node] >= 0:
        before[after[node]] = before[node]
    if before[node] >= 0:
        after[before[node]] = after[node]
    else:
        head[degree] = after[node]


@kernel
def minimum_degree(
    n: int,
    start: Offsets,
    lists: Indices,
    capacity: int,
    held: Indices,
    work: Indices,
    mark: Offsets,
    order: Indices,
) -> bool:
    """Order the graph (start, lists), destroying it. False if `lists` ran out of capacity.

    Nodes flagged in `held` are left out of the order. `work` has 10 n entries and `mark` has n.
    """
    length, elements, weight = work, shift(work, n), shift(work, 2 * n)
    degree, head, after = shift(work, 3 * n), shift(work, 4 * n), shift(work, 5 * n)
    before, bucket = shift(work, 6 * n), shift(work, 7 * n)
    next_twin, last_twin = shift(work, 8 * n), shift(work, 9 * n)
    for i in range(n):
        length[i] = degree[i] = start[i + 1] - start[i]
        elements[i] = 0
        weight[i] = mark[i] = 1  # a mark of 0 is an absorbed element
        head[i] = bucket[i] = next_twin[i] = -1
        last_twin[i] = i
    wanted = 0
    for i in range(n):
        if not held[i]:
            wanted += 1
            _link(i, degree[i], head, after, before)

    free, stamp, done, lowest = start[n], 2, 0, 0
    while done < wanted:
        while head[lowest] < 0:
            lowest += 1
        if free + lowest > capacity:
            return False
        pivot = head[lowest]
        _unlink(pivot, degree[pivot], head, after, before)

        # The new element is the union of the pivot's lists. Negative weights flag its members.
        weight[pivot] = 0
        begin, size = free, 0
        for a in range(elements[pivot] + 1):
            if a < elements[pivot]:
                e = lists[start[pivot] + a]
                mark[e] = 0
                low, high = start[e], start[e] + length[e]
            else:
                low, high = start[pivot] + a, start[pivot] + length[pivot]
            for q in range(low, high):
                v = lists[q]
                if weight[v] > 0:
                    size += weight[v]
                    weight[v] = -weight[v]
                    lists[free] = v
                    free += 1
                    if not held[v]:
                        _unlink(v, degree[v], head, after, before)

        # mark[e] - stamp becomes the weight of element e outside the new one.
        for q in range(begin, free):
            v = lists[q]
            for r in range(start[v], start[v] + elements[v]):
                e = lists[r]
                if mark[e] >= stamp:
                    mark[e] += weight[v]
                elif mark[e] != 0:
                    mark[e] = stamp + degree[e] + weight[v]

        # Prune the members' lists, bound their degrees and hash what is left.
        for q in range(begin, free):
            v = lists[q]
            low = out = start[v]
            outside = checksum = 0
            for r in range(low, low + elements[v]):
                e = lists[r]
                if mark[e] > stamp:
                    outside += mark[e] - stamp
                    checksum += e
                    lists[out] = e
                    out += 1
                else:
                    mark[e] = 0
            middle = out
            for r in range(low + elements[v], low + length[v]):
                u = lists[r]
                if weight[u] > 0:
                    outside += weight[u]
                    checksum += u
                    lists[out] = u
                    out += 1
            if out == low and not held[v]:  # nothing outside: it goes with the pivot at no cost
                size += weight[v]
                weight[v] = 0
                next_twin[last_twin[pivot]] = v
                last_twin[pivot] = last_twin[v]
                continue
            if outside < degree[v]:
                degree[v] = outside
            lists[out] = lists[middle]
            lists[middle] = pivot
            elements[v] = middle - low + 1
            length[v] = out - low + 1
            if held[v]:
                continue
            before[v] = checksum % (free - begin)
            after[v] = bucket[before[v]]
            bucket[before[v]] = v
        stamp += n + 1

        # Merge members with equal lists.
        for q in range(free - begin):
            v = bucket[q]
            bucket[q] = -1
            while v >= 0 and after[v] >= 0:
                if weight[v] != 0:
                    for r in range(start[v], start[v] + length[v]):
                        mark[lists[r]] = stamp
                    u = after[v]
                    while u >= 0:
                        if weight[u] != 0 and length[u] == length[v]:
                            low, high = start[u], start[u] + length[u]
                            while low < high and mark[lists[low]] == stamp:
                                low += 1
                            if low == high:
                                weight[v] += weight[u]
                                weight[u] = 0
                                next_twin[last_twin[v]] = u
                                last_twin[v] = last_twin[u]
                        u = after[u]
                    stamp += 1
                v = after[v]

        v = pivot
        while v >= 0:
            order[done] = v
            done += 1
            v = next_twin[v]

        out = begin
        for q in range(begin, free):
            v = lists[q]
            if weight[v] != 0:
                weight[v] = -weight[v]
                bound = degree[v] + size
                degree[v] = (bound if bound < n - done else n - done) - weight[v]
                if not held[v]:
                    _link(v, degree[v], head, after, before)
                    if degree[v] < lowest:
                        lowest = degree[v]
                lists[out] = v
                out += 1
        start[pivot], length[pivot], degree[pivot] = begin, out - begin, size
        free = out
    return True
