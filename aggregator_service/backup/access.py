"""Keeps logins, the dashboard's token and drivers' links as they are now, so that a restore lets nobody back in."""

import json
import shutil
from pathlib import Path
from typing import Any

LOGINS, TOKEN, DRIVERS = "logins", "dashboard.token", "drivers.json"
WITHDRAWN = "withdrawn-logins"
NEEDED_ROLES = ("site", "bridge", "charger", "relay")  # a configuration that names these cannot run without them
SHORTEST_TOKEN = 12


def is_same_installation(present: Path, restored: Path) -> bool | None:
    """Whether two state folders share a password or secret. None if the present one has none to compare."""
    own, other = _secrets(present), _secrets(restored)
    return bool(own & other) if own else None


def keep_access(present: Path, restored: Path, aside: Path) -> list[str]:
    """Change the `restored` folder to match the `present` one, and return what the operator should know of that.

    Logins that have been removed since the backup go to a folder in `aside`.
    """
    notes = _keep_logins(present / LOGINS, restored / LOGINS, aside)
    if len(token := _text(present / TOKEN)) >= SHORTEST_TOKEN and token != _text(restored / TOKEN):
        shutil.copy(present / TOKEN, restored / TOKEN)
        notes.append("The dashboard keeps its present token.")
    return notes + _keep_links(present / DRIVERS, restored / DRIVERS)


def _keep_logins(present: Path, restored: Path, aside: Path) -> list[str]:
    now, then, notes = _logins(present), _logins(restored), []
    if kept := sorted(name for name, login in now.items() if login != then.get(name)):
        restored.mkdir(mode=0o700, exist_ok=True)
        for name in kept:
            shutil.copy(present / f"{name}.json", restored)
        notes.append(f"These logins are newer than the backup, and stay as they are: {_listed(kept)}.")
    gone = sorted(name for name in then if now and not (present / f"{name}.json").exists())
    if needed := [name for name in gone if then[name].get("role") in NEEDED_ROLES or name == "operator"]:
        notes.append(f"These logins were missing, and are back: {_listed(needed)}.")
    if withdrawn := sorted(set(gone) - set(needed)):
        (aside / WITHDRAWN).mkdir(mode=0o700)
        for name in withdrawn:
            (restored / f"{name}.json").rename(aside / WITHDRAWN / f"{name}.json")
        notes.append(
            f"These logins were removed after the backup, and stay removed: {_listed(withdrawn)}. To let one in again, "
            f"move its file from {aside.name}/{WITHDRAWN} to {LOGINS}."
        )
    return notes


def _keep_links(present: Path, restored: Path) -> list[str]:
    """The key and the revocations decide which links are valid. Opt-outs are drivers' own word, and stay too."""
    now, then = _object(present), _object(restored)
    kept = {key: now.get(key, {}) for key in ("revocations", "opted_out")}
    is_readable = isinstance(now.get("key"), str) and all(isinstance(value, dict) for value in kept.values())
    if not is_readable or now.get("format") != then.get("format", 1):
        return ["Drivers' links that were revoked after the backup work again. Revoke them again."] if then else []
    merged = {"format": now["format"]} | then | kept | {"key": now["key"]}
    if merged == then:
        return []
    restored.touch(mode=0o600)
    restored.write_text(json.dumps(merged))
    return ["Drivers' links and opt-outs stay as they are now: a link that was revoked stays revoked."]


def _secrets(state_dir: Path) -> set[str]:
    passwords = {str(login["password"]) for login in _logins(state_dir / LOGINS).values()}
    return (passwords | {_text(state_dir / "cluster.secret")}) - {""}


def _logins(folder: Path) -> dict[str, dict[str, Any]]:
    """The readable logins, by name."""
    logins = {path.stem: _object(path) for path in folder.glob("[!.]*.json")}
    return {name: login for name, login in logins.items() if login.get("name") == name and login.get("password")}


def _object(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(_text(path))
    except (ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) else {}


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig").strip()
    except (OSError, UnicodeError):
        return ""


def _listed(names: list[str]) -> str:
    return ", ".join(names[:20]) + f" and {len(names) - 20} more" * (len(names) > 20)
