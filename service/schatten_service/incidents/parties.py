"""Who takes part in a finding. Two findings that are close in time belong together if their parties are linked."""

from collections.abc import Iterable
from typing import NamedTuple

from schatten_sketches.findings.finding import Finding, Key
from schatten_sketches.spec import Spec

Party = tuple[object, Key]


class Parties(NamedTuple):
    culprits: set[Party]
    """The keys that changed. The whole stream is a culprit of its own for each type of finding."""
    partners: set[Party]
    mainstays: set[Party]
    """The partner with the largest share of a culprit's total."""

    @classmethod
    def of(cls, finding: Finding, number: int, spec: Spec) -> "Parties":
        def named(keys: Iterable[Key], axis: int) -> set[Party]:
            """A name means the same on both sides, but row 7 and col 7 may be a user and a film."""
            return {(0 if spec.keys == "text" or spec.symmetric else axis, key) for key in keys if key is not None}

        axis, departure = int(finding.side == "col"), finding.departure
        indices = departure.indices if departure else ()  # these stand in for names that are not known
        culprits = named([*finding.culprits, *indices], axis) | (set() if indices else {("stream", finding.type)})
        partners, mainstays = named(finding.partners, 1 - axis), set[Party]()
        if finding.type == "drop":  # the keys of both sides have fallen
            culprits, partners = culprits | partners, set()
        elif finding.type != "reach":
            mainstays = named(finding.partners[:1], 1 - axis)
        # A col that gets too much is a victim, and two with the same attacker belong together.
        culprits |= mainstays if axis else set()
        if finding.type == "norm" and not finding.side:  # a surge of the stream goes with a key's in the same window
            culprits.add(("window", number))
        elif finding.type in ("reach", "volume"):
            mainstays.add(("window", number))
        return cls(culprits, partners, mainstays)

    def are_linked_to(self, other: "Parties") -> bool:
        """Say whether they share a culprit, or one's is the other's victim. A popular partner alone links nothing."""
        is_mutual = bool(self.partners & other.culprits and other.partners & self.culprits)
        return is_mutual or bool((self.culprits | self.mainstays) & other.culprits or other.mainstays & self.culprits)
