"""n-step returns. With one step, a fall takes more updates to reach early states than we have."""

import torch
from torch import Tensor

from morec.paper.buffer import Batch


def look_ahead(batch: Batch, origin: Tensor, steps: int, gamma: float) -> Batch:
    """Each row of some rollouts as the next `steps` steps in one, for n-step returns.

    The further discount goes into `terminal`, so that a critic's target keeps its form.
    """
    if steps == 1:
        return batch
    order = origin.argsort(stable=True)  # each rollout's rows together, in the order of time
    s, a, r, s_next, terminal = (column[order] for column in batch)
    origin, last = origin[order], torch.arange(len(r), device=r.device)
    total, discount = r, torch.ones_like(r)
    for _ in range(steps - 1):
        following = (last + 1).clamp(max=len(r) - 1)
        goes_on = (following > last) & (origin[following] == origin)
        discount = torch.where(goes_on, gamma * (1 - terminal[last]) * discount, discount)
        last = last + goes_on
        total = total + goes_on * discount * r[last]
    return Batch(s, a, total, s_next[last], 1 - discount * (1 - terminal[last]))
