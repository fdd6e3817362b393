"""The two steps of a multilevel search for a vertex separator (Karypis and Kumar 1998)."""

from .jit import Indices, Offsets, helper, kernel, shift

SEPARATOR = 2


@kernel
def coarsen(
    n: int, start: Offsets, neighbours: Indices, strength: Indices, weight: Indices,
    visit: Indices, group: Indices, new_start: Offsets, new_neighbours: Indices,
    new_strength: Indices, new_weight: Indices, work: Indices,
) -> int:  # fmt: skip
    """Merge nodes in strongly linked pairs and count the groups. `work` holds 2 n times -1."""
    partner, slot = work, shift(work, n)
    for k in range(n):
        v = visit[k]
        if partner[v] < 0:
            best, best_score = v, 0.0
            for q in range(start[v], start[v + 1]):
                u = neighbours[q]
                if partner[u] < 0 and strength[q] > best_score * weight[u]:
                    best, best_score = u, strength[q] / weight[u]
            partner[v], partner[best] = best, v
    count = 0
    for v in range(n):
        if partner[v] >= v:
            group[v] = group[partner[v]] = count
            count += 1
    out = new_start[0] = 0
    for v in range(n):
        if partner[v] >= v:
            g = group[v]
            new_weight[g] = 0
            for second in range(1 + (partner[v] > v)):
                u = partner[v] if second else v
                new_weight[g] += weight[u]
                for q in range(start[u], start[u + 1]):
                    h = group[neighbours[q]]
                    if slot[h] >= new_start[g]:
                        new_strength[slot[h]] += strength[q]
                    elif h != g:
                        slot[h], new_neighbours[out], new_strength[out] = out, h, strength[q]
                        out += 1
            new_start[g + 1] = out
    return count


@helper
def _push(heap: Offsets, key: int) -> None:
    """A binary heap with the least key on top and its size in entry 0."""
    heap[0] += 1
    i = heap[0]
    while i > 1 and heap[i >> 1] > key:
        heap[i] = heap[i >> 1]
        i >>= 1
    heap[i] = key


@helper
def _pop(heap: Offsets) -> int:
    least, key = heap[1], heap[heap[0]]
    heap[0] -= 1
    i = 2
    while i <= heap[0]:
        i += i < heap[0] and heap[i + 1] < heap[i]
        if heap[i] >= key:
            break
        heap[i >> 1] = heap[i]
        i *= 2
    heap[i >> 1] = key
    return least


@kernel
def refine(
    n: int, start: Offsets, neighbours: Indices, weight: Indices, side: Indices, patience: int,
    heap: Offsets, work: Indices,
) -> float:  # fmt: skip
    """Lower the separator's weight over the product of the two sides' weights, and return that.

    Each pass moves the cheapest separator nodes to one side, which pulls their neighbours on the
    other into the separator, and then returns to the best state seen. `work` has 3 n entries.
    """
    loss, log = work, shift(work, n)
    to, failures, best = 0, 0, 0.0
    while failures < 2:
        heap[0] = here = there = between = 0
        for v in range(n):
            if side[v] == SEPARATOR:
                between += weight[v]
                loss[v] = -weight[v]
                for q in range(start[v], start[v + 1]):
                    if side[neighbours[q]] == 1 - to:
                        loss[v] += weight[neighbours[q]]
                _push(heap, (loss[v] << 32) + v)
            elif side[v] == to:
                here += weight[v]
            else:
                there += weight[v]
        best, logged, kept, waited = between / (here * there + 1e-9), 0, 0, 0
        while heap[0] > 0 and waited < patience and here < 3 * there:
            v = _pop(heap) & 0xFFFFFFFF
            if side[v] != SEPARATOR:  # a stale entry: losses only fall, so the fresh one came first
                continue
            side[v], log[logged] = to, v
            logged += 1
            here, between = here + weight[v], between - weight[v]
            for q in range(start[v], start[v + 1]):
                u = neighbours[q]
                if side[u] == 1 - to:
                    log[logged], loss[u] = u, -weight[u]
                    logged += 1
                    there, between = there - weight[u], between + weight[u]
                    for r in range(start[u], start[u + 1]):
                        t = neighbours[r]
                        if side[t] == 1 - to:
                            loss[u] += weight[t]
                        elif side[t] == SEPARATOR:
                            loss[t] -= weight[u]
                            _push(heap, (loss[t] << 32) + t)
                    side[u] = SEPARATOR
                    _push(heap, (loss[u] << 32) + u)
            waited += 1
            cost = between / (here * there + 1e-9)
            if cost < best and (3 * there > here):
                best, kept, waited = cost, logged, 0
        for k in range(logged - 1, kept - 1, -1):
            side[log[k]] = SEPARATOR if side[log[k]] == to else 1 - to
        to, failures = 1 - to, 0 if kept else failures + 1
    return best
