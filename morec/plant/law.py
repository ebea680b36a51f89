"""The control law round a policy: a limit on each move, and an integral.

It is written once, for any namespace `xp` that works as numpy does. Training runs it in torch, the
controller in numpy, and the export records it as an ONNX graph. All is in standard units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

SATURATED = 0.99  # of half the range. The policy's tanh never quite reaches a limit
CLONE_SHARE = 0.1


class Law(NamedTuple):
    move: Any  # (A,), the largest change in one control step
    rate: float  # of the integral per control step; 0 is none
    # x @ to_rest + rest is the window x as it would be without any error: (W, W) and (W,).
    to_rest: Any
    rest: Any

    def for_clone(self) -> "Law":
        """A clone never practised with an integral. At the full rate it would overshoot."""
        return self._replace(rate=CLONE_SHARE * self.rate)

    def act(self, xp: Any, net: Callable[[Any], Any], x: Any, last: Any, bias: Any) -> Any:
        """The action and the next bias. `net` gives the policy's output before its tanh.

        The bias sums the policy's own answer to the error, which has the right sign and size on
        any plant. It can rest only where the error is zero, or where a limit stands in its way.
        """
        output = net(x)
        wanted = xp.tanh(output + bias)
        action = xp.minimum(xp.maximum(wanted, last - self.move), last + self.move)
        if not self.rate:
            return action, bias
        answer = xp.clip(output - net(x @ self.to_rest + self.rest), -1.0, 1.0)
        reachable = xp.clip(action, -SATURATED, SATURATED)
        return action, xp.where(answer * (wanted - reachable) > 0, bias, bias + self.rate * answer)

    def first_bias(self, xp: Any, net: Callable[[Any], Any], x: Any, last: Any) -> Any:
        """The bias with which the policy would hold `last` if there were no error."""
        return xp.arctanh(xp.clip(last, -SATURATED, SATURATED)) - net(x @ self.to_rest + self.rest)
