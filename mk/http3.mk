# The slow checks of HTTP/3.

.PHONY: test-http3

test-http3: ## Run Chromium over HTTP/3, with loss and a change of address, and a long flood
	@scripts/packages install build http3 test
	@$(MAKE) e2e E2E='$(wildcard tests/e2e/slow_*http3*.py)'
