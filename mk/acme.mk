# The slow checks of ACME.

.PHONY: test-acme

test-acme: ## Run ACME's takeovers, partitions, renewals and 200 sites against Pebble (minutes)
	@scripts/packages install build http3 test
	@$(MAKE) e2e E2E='-n 2 tests/e2e/slow_acme.py'
