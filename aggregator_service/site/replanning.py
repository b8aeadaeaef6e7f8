"""The one way to ask a site for a new plan."""


class Replanning:
    def __init__(self) -> None:
        self.reason = "the site has started"  # empty while the present plan stands

    def ask(self, reason: str) -> None:
        """The plan comes with the site's next tick, or once the least time between plans has passed."""
        self.reason = self.reason or reason

    def take_reason(self) -> str:
        reason, self.reason = self.reason, ""
        return reason
