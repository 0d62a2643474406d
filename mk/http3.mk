# Whether HTTP/3 is built is decided in build.mk. This file notices a change, and has the slow checks.

# The file is rewritten only when the choice changes, as it does once the libraries are installed.
HTTP3_CHOICE := $(OUT)/http3-choice
$(shell mkdir -p $(OUT) && { grep -qsx $(HTTP3) $(HTTP3_CHOICE) || echo $(HTTP3) >$(HTTP3_CHOICE); })
$(call objects_of,proxy/http3/support.c proxy/server/without_http3.c): $(HTTP3_CHOICE)

.PHONY: test-http3

test-http3: ## Run Chromium over HTTP/3, with loss and a change of address, and a long flood
	@scripts/packages install build http3 test
	@$(MAKE) e2e E2E='$(wildcard tests/e2e/slow_*http3*.py)'
