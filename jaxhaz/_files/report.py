import dataclasses


@dataclasses.dataclass
class Report:
    """What the reader has to say: `notes` on how it read, and `doubts` that the user must see."""

    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def warn(self, doubt: str) -> None:
        self.doubts.append(doubt)
