"""`python -m benchmarks [speed|live|accuracy|soak|long_drives|speed.NAME|accuracy.NAME …]`."""

import importlib
import pkgutil
import sys

from fusion_nodes.threads import use_one_thread


def modules(choice: str) -> list[str]:
    module = importlib.import_module(f"benchmarks.{choice}")
    if not hasattr(module, "__path__"):
        return [choice]
    found = pkgutil.iter_modules(module.__path__)
    return [f"{choice}.{entry.name}" for entry in found if not entry.name.startswith("_")]


def main(choices: list[str]) -> int:
    use_one_thread()
    from benchmarks import harness

    skipped = []
    for choice in choices or ["speed"]:
        for name in [choice] if "." in choice else modules(choice):
            print(f"\n== {name}", flush=True)
            try:
                importlib.import_module(f"benchmarks.{name}").run()
            except (harness.Unavailable, ModuleNotFoundError) as reason:
                print(f"skipped: {reason}")
                skipped.append(name)
    print(f"\nOutside their bounds: {'; '.join(harness.shortfalls) or 'none'}")
    print(f"Skipped: {', '.join(skipped) or 'none'}")
    return 1 if harness.shortfalls else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
