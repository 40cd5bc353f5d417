"""What every model of shares does when it is given counts."""

from typing import Any

from geoagg.estimation.observations import holds_counts


class ShareModel:
    def __new__(cls, *args: Any, **options: Any) -> Any:
        """A table of counts gets the model of counts, so that no count passes for a share."""
        if not holds_counts(args[2] if len(args) > 2 else options.get("shares")):
            return super().__new__(cls)
        from geoagg.models.counts import CountModel  # which is built on the models of shares

        return CountModel(cls, *args, **options)
