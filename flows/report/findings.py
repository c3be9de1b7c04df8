"""A run's summary in plain words, with what is proved kept apart from what is not."""

import math
from typing import Any, NamedTuple

from pipeline.numerics.plain import rounded_down, rounded_up, spell

PROVED, OPEN, WARNING = "proved", "not proved", "attention"
_STOPS = {"interrupted": "was interrupted", "max-seconds": "reached its time limit"}
_STOPS |= {"max-regions": "reached its limit on regions"}
_POINTS_AT_MOST = 12


class Finding(NamedTuple):
    status: str
    text: str


def findings(summary: dict[str, Any]) -> list[Finding]:
    """What needs attention comes first."""
    atlas, result = summary["atlas"], []
    if summary["stopped"]:
        result.append(
            Finding(WARNING, f"The run {_STOPS[summary['stopped']]}. What it found is stored: run again to go on.")
        )
    elif unmet := summary.get("requirements", {}).get("unmet"):
        result.append(Finding(WARNING, f"A requirement is unmet: {'; '.join(unmet)}."))
    counts = f"{_count(atlas['regions'], 'region')}, with {_count(atlas['edges'], 'shared facet')}"
    if not atlas["complete"]:
        return [*result, Finding(OPEN, f"So far there are {counts}. They say nothing of the whole domain.")]
    result += [about_check(name, check) for name, check in summary.get("checks", {}).items()]
    result += _equilibria(summary)
    result += [
        _about_set(name, facts, atlas["volume"]) for name, facts in summary["sets"].items() if facts["kind"] != "tube"
    ]
    result += [Finding(OPEN, f"“{name}” is unknown: {reason}.") for name, reason in summary["unknown"].items()]
    if verdict := summary["homeomorphism"]:
        claim = {"yes": "The map is one-to-one", "no": "The map is not one-to-one"}.get(verdict["verdict"])
        text = f"{claim or 'Whether the map is one-to-one is unknown'}: {verdict['reason']}."
        if verdict.get("witness"):
            text += f" {' and '.join(map(spell, verdict['witness']))} have the same output."
        result.append(Finding(PROVED if claim else OPEN, text))
    last = " and ".join(sorted(set(summary.get("squash", {}).get("functions", ())) - {"linear"}))
    if (subject := atlas.get("of", "network")) == "nothing":
        return result
    subject = f"Before its last {last}, the {subject}" if last else f"The {subject}"
    return [*result, Finding(PROVED, f"{subject} is affine on each of {counts}. They cover the domain.")]


def about_check(name: str, check: dict[str, Any]) -> Finding:
    if check["verdict"] == "unknown":
        share = (
            f" It is proved for {math.floor(1e4 * check['share']) / 100:g}% of the starting set."
            if "share" in check
            else ""
        )
        return Finding(OPEN, f"Whether “{name}” holds is unknown: {check['reason']}.{share}")
    is_met = check["verdict"] == "holds"
    return Finding(
        PROVED if is_met else WARNING, f"“{name}” {'holds' if is_met else 'is violated'}: {check['reason']}."
    )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _equilibria(summary: dict[str, Any]) -> list[Finding]:
    points, result = summary["fixed_points"], []
    if not points and "fixed_points" in summary["seconds"] and not summary["stopped"]:
        return [Finding(PROVED, "There is no equilibrium in the domain.")]
    for fixed in points[:_POINTS_AT_MOST]:
        where, stability = spell(fixed["point"]), fixed["stability"]
        if fixed["continuum"]:
            result.append(
                Finding(PROVED, f"There is a {fixed['dimension']}-dimensional continuum of equilibria through {where}.")
            )
        elif fixed["reason"].startswith("equilibria"):
            result.append(Finding(OPEN, f"Near {where}, {fixed['reason']}."))
        elif stability == "undecided":
            result.append(
                Finding(OPEN, f"The stability of the equilibrium at {where} is undecided: {fixed['reason']}.")
            )
        else:
            detail = fixed["reason"] if "meet" in fixed["reason"] else f"spectral radius {fixed['spectral_radius']:.4g}"
            result.append(Finding(PROVED, f"The equilibrium at {where} is {stability} ({detail})."))
    if len(points) > _POINTS_AT_MOST:
        result.append(
            Finding(PROVED, f"There are {len(points) - _POINTS_AT_MOST:,} more equilibria, listed in the summary.")
        )
    return result


def _size(facts: dict[str, Any], domain: float | None = None) -> str:
    word = {1: "length", 2: "area"}.get(len(facts["lower"]), "volume")
    if facts.get("infinite_volume"):
        return "an unbounded set"
    if "volume_estimate" in facts:
        return f"a set of estimated {word} {facts['volume_estimate']:.4g} ± {facts['volume_error']:.2g}"
    if facts["volume"] is None:
        return f"a set of {facts['polyhedra']:,} polyhedra"
    if not facts["volume"]:
        return f"a flat set of no {word}"
    shown = rounded_up if facts["side"] == "outer" else rounded_down
    amount = f"{word} {shown(facts['volume'], 6)}"
    return f"{shown(100 * facts['volume'] / domain, 3)}% of the domain ({amount})" if domain else f"a set of {amount}"


def _span(bounds: dict[str, Any]) -> str:
    return f"{spell(bounds['lower'], rounded_down)} to {spell(bounds['upper'], rounded_up)}"


def _about_set(name: str, facts: dict[str, Any], domain: float | None) -> Finding:
    kind, steps, empty = facts["kind"], _count(facts.get("steps", 0), "step"), not facts["polyhedra"]
    share = _size(facts, None if facts.get("controls") else domain)
    if kind == "roa" and "settles" in facts:
        ends = _span(facts["settles"])
        return Finding(PROVED, f"Whatever the disturbance does, at least {share} settles within {ends}: {name}.")
    if kind == "roa" and facts.get("method") == "enclosures":
        return Finding(PROVED, f"The basin of {spell(facts['fixed_point'])} holds at least {share}: {name}.")
    if kind == "roa":
        text = f"The basin of {spell(facts['fixed_point'])} holds at least {share}: {name}, grown for {steps}."
        return Finding(PROVED, text + (" That set is invariant." if facts["invariant"] else ""))
    if kind == "escapes":
        if empty:
            return Finding(OPEN, "No state was found to leave the domain.")
        return Finding(PROVED, f"The states in {share} leave it sooner or later.")
    if kind == "undecided":
        if empty:
            return Finding(PROVED, "No part of the domain is undecided.")
        return Finding(OPEN, f"The fate of {share} is undecided: {facts['reason']}.")
    if kind == "control-invariant":
        return _about_invariant_set(facts, f"{share}, in {_count(facts['components'], 'component')}")
    within = "within " if facts["side"] == "outer" else ""
    if kind == "forward":
        reached = "nothing" if empty else f"{within}{_size(facts)}, from {_span(facts)}"
        verb = "may have left" if within else "left"
        left = f" Some states {verb} the domain on the way, and are not followed." if facts["left_domain"] else ""
        return Finding(PROVED, f"“{name}”: what is reached after {steps} is {reached}.{left}")
    if kind == "backward":
        return Finding(
            PROVED, f"“{name}”: what can be in the target after {steps} is {'nothing' if empty else within + share}."
        )
    if kind == "leaving":
        return Finding(PROVED, f"In one step, {'nothing' if empty else share} leads out of the domain.")
    return Finding(PROVED, f"Recurrent behaviour is possible only within {_count(facts['polyhedra'], 'region')}.")


def _about_invariant_set(facts: dict[str, Any], size: str) -> Finding:
    if not facts["polyhedra"] and facts["side"] == "inner":
        return Finding(OPEN, "No state could be proved to stay in the domain forever.")
    if not facts["polyhedra"]:
        return Finding(PROVED, "No state can be kept in the domain forever: the control invariant set is empty.")
    if facts["invariant"]:
        verb = "are" if facts["side"] == "exact" else "include"
        return Finding(PROVED, f"The states that can be kept in the domain forever {verb} {size}.")
    held = f"The states that can be kept in the domain for {_count(facts['steps'], 'step')} are {size}."
    return Finding(OPEN, f"{held} That is only an outer bound on the control invariant set.")
