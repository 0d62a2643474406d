# The measurements of docs/benchmarks.md.

.PHONY: test-cache-peers bench-cache-peers

test-cache-peers: $(OUT)/tlsfarm ## Count origin fetches under a Zipf load on 8 proxies, also with faults
	@scripts/packages install build test
	TLSFARM=$(abspath $(OUT)/tlsfarm) $(PYTHON) -m pytest -s tests/e2e/slow_cache_peers.py

bench-cache-peers: ## Measure the CPU that a peer's hit costs both proxies, beside an uncached request
	@scripts/packages install build bench
	@$(MAKE) $(OUT)/tlsfarm
	@$(BENCH_PROGRAMS) $(PYTHON) tests/bench/cache_peers.py $(BENCH)
