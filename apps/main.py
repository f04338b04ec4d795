"""The page that `panel serve apps/` serves. Each visitor gets an explorer of their own."""

from explorer import Explorer

Explorer().servable(title="Driftscope")
