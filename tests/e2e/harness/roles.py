"""For what every role must do: `make(lab, **keywords)` starts one of each in turn."""
import pytest

each_role = pytest.mark.parametrize("make", [
    lambda lab, **keywords: lab.proxy(lab.origin(), **keywords),
    lambda lab, **keywords: lab.repository(farm=lab.farm(), **keywords),
    lambda lab, **keywords: lab.balancer([lab.proxy(lab.origin())], **keywords),
], ids=["proxy", "repository", "balancer"])
