"""The command line. Run by itself, this only checks it."""

import argparse

from benches.scenarios import SCENARIOS


def parse() -> list[tuple[str, int]]:
    """The scenarios to run, each with its window in seconds."""
    listing = "\n".join(f"  {name:<10} {it.seconds:>4} s  {it.summary}" for name, it in SCENARIOS.items())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Measures tagwire against its performance targets. Exits with 1 if one is missed.",
        epilog=f"scenarios, and their windows:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="by default all of them")
    parser.add_argument("--seconds", type=int, metavar="N", help="the window of every scenario, in place of its own")
    arguments = parser.parse_intermixed_args()
    if arguments.seconds is not None and arguments.seconds < 3:
        parser.error("--seconds must be 3 or more")
    names = [name.lower() for name in arguments.scenarios] or list(SCENARIOS)
    for name in names:
        if name not in SCENARIOS:
            parser.error(f"there is no scenario {name}; choose from {', '.join(SCENARIOS)}")
    return [(name, arguments.seconds or SCENARIOS[name].seconds) for name in names]


if __name__ == "__main__":
    parse()
