"""The sequels, in the order that they run."""

from engines.check.checking import Check
from engines.compare.rivals import Comparison
from engines.sequel import Sequel

SEQUELS: dict[str, type[Sequel]] = {sequel.section: sequel for sequel in (Check, Comparison)}
