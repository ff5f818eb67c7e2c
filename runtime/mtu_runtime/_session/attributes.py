"""Refusing an assignment that would otherwise be accepted and then ignored."""


class FixedAttributes:
    """Takes no new public attribute. A user's own subclass may still add what it likes."""

    def __setattr__(self, name: str, value: object) -> None:
        kind = type(self)
        is_ours = FixedAttributes in kind.__bases__
        if is_ours and not name.startswith("_") and not hasattr(kind, name):
            raise AttributeError(
                f"{kind.__name__}.{name} cannot be set. Give options when you make the "
                f"{kind.__name__}; only a session's strength may change later."
            )
        super().__setattr__(name, value)
