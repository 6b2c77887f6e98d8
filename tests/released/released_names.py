"""Compare what the product offers with the list of what scripts and models may rely on."""

from pathlib import Path


def assert_as_released(name, offered):
    listed = set(Path(__file__).with_name(name).read_text("utf-8").splitlines())
    lost, new = ("\n".join(sorted(lines)) for lines in (listed - set(offered), set(offered) - listed))
    assert not lost, f"Users rely on these, so bring them back:\n{lost}"
    assert not new, f"Add these lines to tests/released/{name}:\n{new}"
