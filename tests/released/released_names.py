"""Compare what the product offers with the list of what scripts and models may rely on."""

from pathlib import Path


def needs_less(line, offered):
    """Whether a line lists what must be given, and a part of that now does."""
    name, _, needed = line.rstrip(")").partition(" needs (")
    now = [
        each.rstrip(")").partition(" needs (")[2] for each in offered if each.startswith(f"{name} needs (")
    ]
    return any(set(each.split(", ")) < set(needed.split(", ")) for each in now)


def assert_as_released(name, offered):
    listed = set(Path(__file__).with_name(name).read_text("utf-8").splitlines())
    gone = {line for line in listed - set(offered) if not needs_less(line, offered)}
    lost, new = ("\n".join(sorted(lines)) for lines in (gone, set(offered) - listed))
    assert not lost, f"Users rely on these, so bring them back:\n{lost}"
    assert not new, f"Add these lines to tests/released/{name}:\n{new}"
