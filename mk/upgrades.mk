# The long form of the tests of upgrades.

.PHONY: test-upgrades

test-upgrades: ## Upgrade a lone proxy, a balancer and farm members 20 times each, under load
	@scripts/packages install build http3 test upgrades
	@TLSFARM_TEST_UPGRADES=20 $(MAKE) e2e E2E='-n 2 tests/e2e/test_upgrade.py tests/e2e/slow_upgrade.py'
