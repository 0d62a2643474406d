# The slow checks of Redis as the second tier.

.PHONY: test-redis

test-redis: ## Run every test of the second tier after a Sentinel failover and on a TLS cluster too
	@scripts/packages install build test
	@TLSFARM_TEST_ALL_REDIS=1 $(MAKE) e2e \
	    E2E='-n 2 tests/e2e/test_second_tiers.py $(wildcard tests/e2e/test_redis*.py)'
