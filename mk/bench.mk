# The side-by-side benchmark, and the load generator that other benchmarks share.

.PHONY: bench bench-http3 bench-instructions bench-programs bench-rate-limits

$(OUT)/tls-load: $(call objects_of,$(wildcard tests/bench/tls_load/*.c)) $(ARCHIVE)
	@$(LINK)

bench-programs: $(OUT)/tlsfarm $(OUT)/tls-load

e2e-programs: $(OUT)/tls-load

# `OPENSSL_PROVIDER=no` measures tlsfarm without its OpenSSL provider.
BENCH_PROGRAMS = TLSFARM=$(abspath $(OUT)/tlsfarm) TLS_LOAD=$(abspath $(OUT)/tls-load) \
    TLSFARM_RELEASE=$(abspath $(RELEASE_PROGRAM)) OPENSSL_PROVIDER=$(OPENSSL_PROVIDER)

BENCH ?=
bench: ## Install what is missing, then measure tlsfarm beside its peers; BENCH=--help lists flags
	@scripts/packages install build http3 bench
	@$(MAKE) bench-programs $(if $(findstring release,$(BENCH)),release-program)
	@$(BENCH_PROGRAMS) $(PYTHON) tests/bench/side_by_side.py $(BENCH)

bench-instructions: ## Count instructions per operation, beside the last release; takes BENCH too
	@scripts/packages install build http3 bench
	@$(MAKE) bench-programs release-program
	@$(BENCH_PROGRAMS) $(PYTHON) tests/bench/instructions.py $(BENCH)

bench-http3: ## Measure HTTP/3 beside Caddy, gtlsserver and HTTP/2; takes BENCH too
	@scripts/packages install build http3 bench
	@$(MAKE) $(OUT)/tlsfarm
	@$(BENCH_PROGRAMS) $(PYTHON) tests/bench/http3.py $(BENCH)

bench-rate-limits: ## Measure the memory and farm traffic of a million rate-limited keys
	@scripts/packages install build http3 bench
	@$(MAKE) $(OUT)/tlsfarm
	@$(BENCH_PROGRAMS) $(PYTHON) tests/bench/rate_limits.py $(BENCH)
