"""The control law round a policy: a limit on each move, a dwell on each level, and an integral.

It is written once, for any namespace `xp` that works as numpy does. Training runs it in torch, the
controller in numpy, and the export records it as a graph. All is in standard units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

SATURATED = 0.99  # of half the range. The policy's tanh never quite reaches a limit
CLONE_SHARE = 0.1
NEVER = -1e30  # the score of a level that is not allowed

Pick = Callable[[Any], Any]  # the levels' scores -> 1 for the chosen one, and 0 for the others


class Choice(NamedTuple):
    """A discrete action. Its columns hold 1 for the chosen level, and -1 for the others."""

    columns: slice
    reachable: Any  # (L, L), 1 where one move leads from a level to another
    before: Any  # (L, L), 1 where a level comes before another
    dwell: int  # control steps

    def best(self, xp: Any, scores: Any) -> Any:
        """Of equal scores, the first."""
        top = xp.where(scores >= xp.amax(scores, axis=-1, keepdims=True), scores * 0 + 1, 0.0)
        return xp.where(top @ self.before > 0, 0.0, top)


class Law(NamedTuple):
    """Its `bias` is the integral of a continuous action, and the wait of a discrete one."""

    move: Any  # (A,), the largest change in one control step
    rate: float  # of the integral per control step; 0 is none
    errors: Any  # (W, T) and (T,): x @ errors + offset are the errors in the window x
    offset: Any
    removal: Any  # (T, W), the change of the window that takes away one unit of each error
    continuous: Any  # (A,), 1 or 0
    choices: tuple[Choice, ...] = ()

    def for_clone(self) -> "Law":
        """A clone never practised with an integral. At the full rate it would overshoot."""
        return self._replace(rate=CLONE_SHARE * self.rate)

    def at_rest(self, x: Any) -> Any:
        """The window as it would be without any error."""
        return x + (x @ self.errors + self.offset) @ self.removal

    def limited(
        self, xp: Any, wanted: Any, scores: Any, last: Any, bias: Any, pick: Pick | None = None
    ) -> Any:
        """The nearest action that the limits allow, and the bias with each wait counted on."""
        action = xp.minimum(xp.maximum(wanted, last - self.move), last + self.move)
        for choice in self.choices:
            own = choice.columns
            held, wait = (last[..., own] + 1) / 2, bias[..., own]
            allowed = xp.where(wait > 0, held, held @ choice.reachable) > 0.5
            open_scores = xp.where(allowed, scores[..., own], NEVER)
            chosen = pick(open_scores) if pick else choice.best(xp, open_scores)
            stays = xp.amax(chosen * held, axis=-1, keepdims=True) > 0.5
            wait = xp.where(stays, xp.clip(wait - 1, 0.0, choice.dwell), choice.dwell - 1.0)
            action, bias = (
                xp.concatenate([whole[..., : own.start], part, whole[..., own.stop :]], axis=-1)
                for whole, part in ((action, chosen * 2 - 1), (bias, wait))
            )
        return action, bias

    def act(
        self,
        xp: Any,
        net: Callable[[Any], Any],
        x: Any,
        last: Any,
        bias: Any,
        pick: Pick | None = None,
    ) -> Any:
        """The action and the next bias. `net` gives the policy's output before its tanh.

        The integral sums the policy's own answer to the error, which has the right sign and size on
        any plant. It can rest only where the error is zero, or where a limit stands in its way.
        """
        output = net(x)
        wanted = xp.tanh(output + bias)
        action, bias = self.limited(xp, wanted, output, last, bias, pick)
        if not self.rate:
            return action, bias
        answer = xp.clip(output - net(self.at_rest(x)), -1.0, 1.0) * self.continuous
        reachable = xp.clip(action, -SATURATED, SATURATED)
        return action, xp.where(answer * (wanted - reachable) > 0, bias, bias + self.rate * answer)

    def first_bias(self, xp: Any, net: Callable[[Any], Any], x: Any, last: Any) -> Any:
        """The integral with which the policy would hold `last` if there were no error."""
        held = xp.arctanh(xp.clip(last, -SATURATED, SATURATED))
        return (held - net(self.at_rest(x))) * self.continuous
