"""Models of formats 1 and 2, rewritten as format 3. There, each mode had a kind of its own."""

from typing import Any

Entry = dict[str, Any]  # a model's kind under "model", and the rest under "state"

OLD_KINDS = "joined", "counts", "start"
_LOGITS = "fractional", "spatial", "blend"


def migrated(entry: Entry) -> Entry:
    """The entry in format 3, where every model of shares or counts is of the kind "fit"."""
    kind = entry["model"]
    state = entry["state"]
    if kind in _LOGITS:
        logits = [entry | {"domain": _whole_land(entry)}]
        return _fit("share", _classes(entry), _offsets(entry), logits)
    if kind == "start":
        domain = {
            "kind": "by origin",
            "within": _whole_land(state),
            "transitions": state["transitions"],
        }
        priors = {name: f"offset:{name}" for name in state["priors"]}
        return _fit("share", _classes(state), priors, [state | {"domain": domain}])
    if kind in OLD_KINDS:
        logits = [part | {"domain": part | {"kind": "room"}} for part in state["parts"]]
        offsets = {name: value for logit in logits for name, value in _offsets(logit).items()}
        return _fit("count" if kind == "counts" else "share", state["classes"], offsets, logits)
    return entry


def _fit(quantity: str, classes: list[str], offsets: dict[str, str], logits: list[Entry]) -> Entry:
    state = {"quantity": quantity, "classes": classes, "offsets": offsets, "logits": logits}
    return {"model": "fit", "state": state}


def _whole_land(logit: Entry) -> dict[str, Any]:
    return {"kind": "whole land", "name": "all", "classes": _classes(logit)}


def _classes(logit: Entry) -> list[str]:
    """The table's classes, in its order."""
    state = _first_component(logit)
    return [state["classes"][k] for k in state["listed"]]


def _offsets(logit: Entry) -> dict[str, str]:
    """The variable that is added to the index, for each class that has one."""
    state = _first_component(logit)
    pairs = zip(state["classes"][1:], state["offsets"], strict=False)
    return {name: variable for name, variable in pairs if variable}


def _first_component(logit: Entry) -> dict[str, Any]:
    state = logit["state"]
    return next(iter(state["components"].values())) if logit["model"] == "blend" else state
